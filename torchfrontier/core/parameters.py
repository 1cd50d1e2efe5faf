"""How a model declares its parameters, and their way from standard units back to the data's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.linalg import matvec
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Scaling
from torchfrontier.core.terms import Terms


class Scope(NamedTuple):
    """Some of a panel's rows."""

    mask: Tensor  # [batch, firm, time]
    where: str  # completes "it is constant…"
    remedy: str


class Parameter(NamedTuple):
    """One of a model's own parameters, beside the slopes.

    Attributes
    ----------
    name : str
        As tables show it.
    kind : {"scale", "location", "ratio", "log_scale", "share"}
        A scale is a standard deviation and a location any other amount, both in the response's units. A ratio has no
        unit. The log of a scale needs a constant among its terms, if it has any. A share is a ratio that, like a
        scale, may be estimated as zero.
    at_zero : str
        What it means for the scores when a scale is estimated as zero.
    suspect_at_zero : bool
        Whether such a zero deserves a warning.
    terms : Terms, optional
        The columns of z of which it is a linear function. Its coefficients are then `name:Intercept`, `name:z0`, …
    regressor : int, optional
        The column of x that its name ends in.
    elusive : bool
        Whether a scale near zero widens the scores' intervals as one at zero does.
    domain : {"positive", "unit"}, optional
        Where a ratio is confined to.
    scope : callable, optional
        The rows in which its terms act, if that is not all.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> extend.Parameter("mu", "location", terms=extend.Terms.of("~ z0")).coefficients()
    ['mu:Intercept', 'mu:z0']
    """

    name: str
    kind: Literal["scale", "location", "ratio", "log_scale", "share"]
    at_zero: str = ""
    suspect_at_zero: bool = False
    terms: Terms | None = None
    regressor: int | None = None
    elusive: bool = False
    domain: Literal["positive", "unit"] | None = None
    scope: Callable[[ObservationPattern], Scope] | None = None

    @property
    def role(self) -> str:
        """Its name, whether or not it has determinants or belongs to a class."""
        return self.name.rpartition(":")[2].removeprefix("log_")

    def coefficients(self, covariates: Sequence[str] | None = None) -> list[str]:
        if self.terms is None:
            return [self.name]
        labels = [f"z{column}" if covariates is None else covariates[column] for column in self.terms.columns]
        return [f"{self.name}:{label}" for label in ["Intercept"] * self.terms.constant + labels]


@dataclass(frozen=True)
class Layout:
    """The order of a parameter vector: the intercept if there is one, the k slopes, then the model's own.

    Parameters
    ----------
    intercept : bool
        Whether the vector starts with one.
    k : int
        How many slopes follow.
    declared : tuple
        The model's own parameters.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> extend.Layout(True, 1, (extend.Parameter("sigma_v", "scale"),)).names(["log(k)"])
    ['Intercept', 'log(k)', 'sigma_v']
    """

    intercept: bool
    k: int
    declared: tuple[Parameter, ...] = ()

    @cached_property
    def ancillary(self) -> tuple[Parameter, ...]:
        """One for each place after the slopes."""
        return tuple(parameter._replace(name=name) for parameter in self.declared for name in parameter.coefficients())

    @cached_property
    def places(self) -> dict[str, slice]:
        """Where each declared parameter, or its coefficients, lie."""
        places, start = {}, self.size - len(self.ancillary)
        for parameter in self.declared:
            places[parameter.name] = slice(start, start := start + len(parameter.coefficients()))
        return places

    @property
    def linear(self) -> dict[str, Terms]:
        """The terms of each parameter that has some."""
        return {parameter.name: parameter.terms for parameter in self.declared if parameter.terms is not None}

    def scopes(self, pattern: ObservationPattern) -> dict[str, Scope]:
        return {
            parameter.name: parameter.scope(pattern) for parameter in self.declared[::-1] if parameter.scope is not None
        }

    @property
    def slopes(self) -> slice:
        return slice(int(self.intercept), self.intercept + self.k)

    @property
    def size(self) -> int:
        return self.intercept + self.k + len(self.ancillary)

    def sigmas(self, device: torch.device) -> Tensor:
        """[p]: which parameters are standard deviations, or shares, which have the same boundary."""
        return self.flags(lambda parameter: parameter.kind in ("scale", "share"), device)

    def flags(self, condition: Callable[[Parameter], bool], device: torch.device) -> Tensor:
        """[p]: which of the model's own parameters meet a condition."""
        flags = [False] * (self.size - len(self.ancillary)) + [condition(parameter) for parameter in self.ancillary]
        return torch.tensor(flags, dtype=torch.bool, device=device)

    def names(self, slopes: list[str], covariates: Sequence[str] | None = None) -> list[str]:
        names = [name for parameter in self.declared for name in parameter.coefficients(covariates)]
        for place, parameter in enumerate(self.ancillary):
            if parameter.regressor is not None:
                names[place] = names[place].removesuffix(f"x{parameter.regressor}") + slopes[parameter.regressor]
        return ["Intercept"] * self.intercept + slopes + names

    def ancillary_values(self, params: Tensor, designs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The model's own parameters by name: [batch, 1, 1], or [batch, firm, time] for one with a design."""
        values = {name: params[:, place, None] for name, place in self.places.items()}
        for name, design in designs.items():
            values[name] = (values[name].mT @ design.flatten(2)).view(len(design), *design.shape[2:])
        return values

    def jacobian(self, scaling: Scaling, *, cost: bool) -> Tensor:
        """The derivative of the parameters in the data's units by those in standard units, [batch, p, p]."""
        scale = scaling.scale
        units = [scale if p.kind in ("scale", "location") else torch.ones_like(scale) for p in self.ancillary]
        units = [scale] * (self.size - len(units)) + units
        jacobian = torch.diag_embed(torch.stack(units, -1)) if units else scale.new_zeros(len(scale), 0, 0)
        jacobian[:, self.slopes, self.slopes] = slopes = scaling.slopes()[0]
        if self.intercept:
            jacobian[:, 0, 0] = -scale if cost else scale
            jacobian[:, 0, self.slopes] = -matvec(slopes.mT, scaling.mean[:, :-1])
        for name, design in scaling.designs.items():
            place = self.places[name]
            jacobian[:, place, place] = jacobian[:, place, place] @ design.coefficients()
        return jacobian

    def in_data_units(self, params: Tensor, scaling: Scaling, *, cost: bool) -> Tensor:
        """The map is affine: zero in standard units is the pooled least-squares fit."""
        pooled = torch.zeros_like(params, requires_grad=False)
        pooled[:, self.slopes] = slopes = scaling.slopes()[1]
        if self.intercept:
            pooled[:, 0] = scaling.mean[:, -1] - (scaling.mean[:, :-1] * slopes).sum(-1)
        for parameter in self.declared:
            if parameter.kind == "log_scale":
                pooled[:, self.places[parameter.name].start] = scaling.scale.log()
        return pooled + matvec(self.jacobian(scaling, cost=cost), params)
