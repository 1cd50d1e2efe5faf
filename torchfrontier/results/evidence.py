"""What the checks of a batch's members rest on, computed on first use for all of them."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchfrontier.analysis.checks import changing_leader, firm_sizes, skewness, with_size, within_and_between
from torchfrontier.analysis.outlying import Deviations, deviations
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.data.groups import Group
from torchfrontier.results.member import Member

_OF_FIT: "WeakKeyDictionary[Fit, dict[tuple[int, int] | None, Evidence]]" = WeakKeyDictionary()


class Evidence:
    """Records of arrays on the batch axis."""

    def __init__(self, fit: Fit, firms: int) -> None:
        def known(values: Tensor) -> Tensor:
            return values.detach()[:, :firms]

        panel = fit.panel
        self._y, self._x, self._efficiency = known(panel.y), known(panel.x), known(fit.efficiency)
        self._pattern, self._sign = ObservationPattern.of(known(panel.mask)), -1 if fit.estimator.cost else 1
        self._pooled, self._beta = fit.estimates.scaling.slopes()[1].to(self._y), fit.beta.detach().nan_to_num(0.0)

    @staticmethod
    def of(member: Member) -> tuple["Evidence", int]:
        """With the member's place in it. The copies that weights make are no evidence."""
        kept, alone = _OF_FIT.setdefault(member.fit, {}), bool(member.group.sampling.copies is not None)
        if (key := (member.index, member.group.firms) if alone else None) not in kept:
            kept[key] = (
                Evidence(member.alone, member.group.firms)
                if alone
                else Evidence(member.fit, member.fit.panel.y.shape[1])
            )
        return kept[key], 0 if alone else member.index

    @cached_property
    def size(self) -> Any:
        return _arrays(with_size(firm_sizes(self._x, self._pooled, self._pattern), self._efficiency, self._pattern))

    @cached_property
    def slopes_and_trend(self) -> Any:
        return _arrays(within_and_between(self._y, self._x, self._pattern))

    @cached_property
    def skewness(self) -> Any:
        return _arrays(skewness(self._sign * self._residuals[..., 0].double(), self._pattern))

    @cached_property
    def leader(self) -> Any:
        return _arrays(changing_leader(self._efficiency, self._pattern))

    @cached_property
    def _residuals(self) -> Tensor:
        """Under the pooled slopes and under the model's."""
        slopes = torch.stack([self._pooled, self._beta], -1)
        return self._y[..., None] - (self._x.flatten(1, 2) @ slopes).view(*self._y.shape, 2)

    @cached_property
    def _outlying(self) -> tuple[Deviations, np.ndarray]:
        mask = self._pattern.mask.expand_as(self._y)
        member, firm, period = mask.nonzero().cpu().numpy().T
        residuals = self._residuals[mask].nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
        return deviations(residuals, member, firm, period), member

    def outlying(self, index: int, group: Group) -> Deviations:
        """One member's, in the order of its rows."""
        found, member = self._outlying
        own = np.empty(len(group.rows), int)
        own[np.lexsort((group.calendar.period, group.firm))] = np.searchsorted(member, index) + np.arange(len(own))
        return Deviations(*(part[own] for part in found))


def _arrays(record: Any) -> Any:
    return map_tensors(lambda values: values.cpu().numpy(), record)
