"""How a model declares its parameters, and their way from standard units back to the data's."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.linalg import matvec
from torchfrontier.core.sample import Scaling


class Parameter(NamedTuple):
    """One of a model's own parameters, beside the slopes."""

    name: str
    kind: Literal["spread", "location", "ratio"]
    """A spread is a standard deviation and a location any other amount, both in the response's units. A ratio has
    no unit."""
    at_zero: str = ""
    """What it means for the scores when a spread is estimated as zero."""
    suspect_at_zero: bool = False
    """Whether such a zero more likely points to a mistake than describes the data."""


class Layout(NamedTuple):
    """The order of a parameter vector: the intercept if there is one, the k slopes, then the model's own."""

    intercept: bool
    k: int
    own: tuple[Parameter, ...]

    @property
    def slopes(self) -> slice:
        return slice(int(self.intercept), self.intercept + self.k)

    @property
    def size(self) -> int:
        return self.intercept + self.k + len(self.own)

    def names(self, slopes: list[str]) -> list[str]:
        return ["Intercept"] * self.intercept + slopes + [parameter.name for parameter in self.own]

    def own_values(self, params: Tensor) -> dict[str, Tensor]:
        """The model's own parameters by name, each [batch, 1, 1] to broadcast against [batch, firm, time]."""
        values = params[:, self.slopes.stop :, None, None].unbind(1)
        return {parameter.name: value for parameter, value in zip(self.own, values, strict=True)}

    def jacobian(self, scaling: Scaling, *, cost: bool) -> Tensor:
        """The derivative of the parameters in the data's units by those in standard units, [batch, p, p]."""
        scale = scaling.scale
        units = [scale] * self.slopes.stop + [torch.ones_like(scale) if p.kind == "ratio" else scale for p in self.own]
        jacobian = torch.diag_embed(torch.stack(units, -1)) if units else scale.new_zeros(len(scale), 0, 0)
        jacobian[:, self.slopes, self.slopes] = slopes = scaling.slopes()[0]
        if self.intercept:
            jacobian[:, 0, 0] = -scale if cost else scale
            jacobian[:, 0, self.slopes] = -matvec(slopes.mT, scaling.mean[:, :-1])
        return jacobian

    def in_data_units(self, params: Tensor, scaling: Scaling, *, cost: bool) -> Tensor:
        """The map is affine: zero in standard units is the pooled least-squares fit."""
        pooled = torch.zeros_like(params, requires_grad=False)
        pooled[:, self.slopes] = slopes = scaling.slopes()[1]
        if self.intercept:
            pooled[:, 0] = scaling.mean[:, -1] - (scaling.mean[:, :-1] * slopes).sum(-1)
        return pooled + matvec(self.jacobian(scaling, cost=cost), params)
