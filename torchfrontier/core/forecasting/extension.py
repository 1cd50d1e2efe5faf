"""One fit beside other rows, on a grid that holds both. Every batch here has one member."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.panel import Panel
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Model
from torchfrontier.core.records import Estimates, Residuals
from torchfrontier.core.sample import Observations


class GridRows(NamedTuple):
    """Rows by their place on a fit's grid, beyond which they may lie: after its firms, or on either side in time."""

    firm: Tensor  # [row]
    period: Tensor
    y: Tensor
    x: Tensor  # [row, k]
    z: Tensor


class Extension(NamedTuple):
    """Both sets of observations keep the fit's calendar, and differ in their masks."""

    estimates: Estimates
    fitted: Observations  # the rows that the estimates come from
    wider: Observations  # those and the others
    before: int  # periods that have been put in front

    @staticmethod
    def of(panel: Panel, estimates: Estimates, cells: GridRows) -> "Extension":
        """A cell that the fit has too is replaced."""
        _, firms, periods = panel.y.shape
        before, own = max(-int(cells.period.min()), 0), ObservationPattern.of(panel.mask)
        sides = before, max(int(cells.period.max()) + 1 - periods, 0), 0, max(int(cells.firm.max()) + 1 - firms, 0)

        def observed(y: Tensor, x: Tensor, z: Tensor, mask: Tensor) -> Observations:
            calendar: dict[str, Any] = {"first": own.first + before, "last": own.last + before, "open_ended": True}
            counts = mask.sum(-1, dtype=torch.float64)
            return Observations(y, x, z, own._replace(mask=mask, counts=counts, complete=False, **calendar))

        mask = pad(panel.mask, sides)
        y = pad(torch.where(panel.mask, panel.y.detach(), 0.0), sides)
        x, z = (
            pad(torch.where(panel.mask[..., None], part.detach(), 0.0), (0, 0, *sides)) for part in (panel.x, panel.z)
        )
        wider = [part.clone() for part in (y, x, z, mask)]
        for part, values in zip(wider, (cells.y, cells.x, cells.z, mask.new_ones(())), strict=True):
            part[0, cells.firm, cells.period + before] = values
        return Extension(detach(estimates), observed(y, x, z, mask), observed(*wider), before)

    def residuals(self, model: Model, observations: Observations) -> Residuals[Any]:
        return model.residuals(observations, self.estimates.params, self.estimates.solution)

    def with_state(self, state: Any) -> "Extension":
        solution = self.estimates.solution._replace(state=state)
        return self._replace(estimates=self.estimates._replace(solution=solution))

    def on_calendar(self, paths: Tensor) -> Tensor:
        """The fit's [1, time, ...] values, with zeros in the periods that it lacked."""
        after = self.wider.y.shape[2] - self.before - paths.shape[1]
        return pad(paths.movedim(1, -1), (self.before, after)).movedim(-1, 1)

    @property
    def present(self) -> Tensor:
        """[time]: the periods in which the fit has rows."""
        return self.fitted.pattern.mask[0].any(0)

    @property
    def nearest(self) -> Tensor:
        """[time]: for each period, the closest of those."""
        time = torch.arange(len(self.present), device=self.present.device)
        return (time[:, None] - time).abs().masked_fill(~self.present, len(time)).argmin(-1)


@runtime_checkable
class Carries(Protocol):
    """A model whose state belongs to certain firms or periods."""

    def carried(self, extension: Extension) -> Extension:
        """With a state that suits the wider observations."""


def carried(model: Model, extension: Extension) -> Extension:
    return model.carried(extension) if isinstance(model, Carries) else extension
