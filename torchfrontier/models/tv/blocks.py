"""The three blocks of eq. 8, and how they turn a panel into the terms of `likelihoods.trends`."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.batching import items_per_block
from torchfrontier.core.numerics.memory import check_memory
from torchfrontier.core.numerics.roughness import by_pattern
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.linear.least_squares import orthonormal
from torchfrontier.models.tv.likelihood import FirmGroup, shock_loadings

Name = Literal["constant", "linear", "quadratic", "random_walk", "double_trend"]


class Trend(NamedTuple):
    """Starting values and drifts add up to a polynomial in time (Appendix A.1), and the shocks to the rest."""

    degree: int
    orders: int  # shocks to the level alone (1), or to its rate of change too (2)


TRENDS: dict[str, Trend] = {
    "constant": Trend(0, 0),
    "linear": Trend(1, 0),
    "quadratic": Trend(2, 0),
    "random_walk": Trend(0, 1),
    "double_trend": Trend(2, 2),
}

_MANY_GAPS = "Firms with gaps have matrices over all periods. Use a coarser calendar, or kalman, which needs none."

_SIGMA_V = Parameter(
    "sigma_v",
    "scale",
    at_zero="the model finds no noise, so every movement in a firm's residual, measurement error included, counts as "
    "a change in its efficiency. The intervals allow for as much noise as the data cannot rule out.",
    elusive=True,
)


def _sigmas(names: tuple[str, str], subject: str, trend: Trend) -> tuple[Parameter, ...]:
    meanings = f"there are no random steps in {subject}.", f"the rate of change of {subject} has no shocks."
    sigmas = [Parameter(name, "scale", meaning) for name, meaning in zip(names, meanings, strict=True)]
    return tuple(sigmas[: trend.orders])


class StateBlocks(NamedTuple):
    """The moving variables are the regressors whose slopes vary, and then a constant if the common term does."""

    firm: Trend
    common: Trend
    slopes: Trend
    varying: tuple[int, ...]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            _SIGMA_V,
            *_sigmas(("sigma_level", "sigma_slope"), "firms' effects", self.firm),
            *_sigmas(("sigma_common", "sigma_common_slope"), "the common trend", self.common),
            *_sigmas(("sigma_beta", "sigma_beta_slope"), "the slopes", self.slopes),
        )

    @property
    def moving(self) -> list[Trend]:
        return [self.slopes] * len(self.varying) + [self.common] * any(self.common)

    @property
    def powers(self) -> list[tuple[int, int]]:
        """The moving variable and the power of time of each drift. Firms' polynomials absorb low common ones."""
        lowest = [1] * len(self.varying) + [self.firm.degree + 1]
        return [(place, n) for place, trend in enumerate(self.moving) for n in range(lowest[place], trend.degree + 1)]

    def split(self, variances: Tensor, periods: int) -> tuple[Tensor, Tensor]:
        """[batch, variance] -> the noise's and the firms', and that of each shock to the moving coefficients."""
        firm_specific, common, slopes = variances.split(
            [1 + self.firm.orders, self.common.orders, self.slopes.orders], -1
        )
        shared = torch.cat([*[slopes] * len(self.varying), common], -1)
        return firm_specific, shared[..., None].expand(-1, -1, periods - 1).flatten(1)

    def shocks(self, to_go: Tensor) -> Tensor:
        """How each of those moves each coefficient, [batch, m, time, shock]."""
        loadings, periods = shock_loadings(to_go, 2), to_go.shape[-1]
        kinds = [(place, order) for place, trend in enumerate(self.moving) for order in range(trend.orders)]
        shocks = to_go.new_zeros(len(to_go), len(self.moving), periods, len(kinds), periods - 1)
        for kind, (place, order) in enumerate(kinds):
            shocks[:, place, :, kind] = loadings[:, order]
        return shocks.flatten(3)

    def columns(self, k: int, periods: int) -> int:
        """The shocks, the constant coefficients and the response."""
        return sum(trend.orders for trend in self.moving) * (periods - 1) + k + len(self.powers) + 1

    def variables(self, varying: Tensor, series: Tensor, pattern: ObservationPattern) -> tuple[Tensor, Tensor]:
        """Z and [F, y], by firm.

        varying: the regressors whose slopes do, less their origin. series: any basis of all, and then the response.
        """
        ones = pattern.mask[:, None].expand(-1, int(any(self.common)), *series.shape[2:]).to(series.dtype)
        moving = torch.cat([varying.transpose(1, 2), ones.transpose(1, 2)], 2)
        drifts = [moving[:, :, place, None] * periods_to_go(pattern)[:, None, None] ** n for place, n in self.powers]
        return moving, torch.cat([series[:, :-1].transpose(1, 2), *drifts, series[:, -1:].transpose(1, 2)], 2)

    def groups(self, moving: Tensor, fixed: Tensor, pattern: ObservationPattern) -> tuple[list[FirmGroup], Tensor]:
        """The firms that are observed whenever any is, then blocks of the others; and each firm's place among all their
        patterns.
        """
        mask, to_go = pattern.mask, periods_to_go(pattern)
        usual, members = mask.any(1, keepdim=True), torch.arange(len(mask), device=mask.device)[:, None]
        regular = (mask == usual).all(-1).expand_as(pattern.counts)
        other, places = ~regular & (pattern.counts > 0), torch.zeros_like(regular, dtype=torch.long)
        if not other.any():
            return [self._firms((moving, fixed), usual, regular.sum(-1, keepdim=True), places, to_go)], places
        order, periods = by_pattern(mask)[:, 0], mask.shape[-1]
        check_memory("tv", 4 * int(other.sum()) * periods**2, mask.device, _MANY_GAPS)

        def blocks(wanted: Tensor, size: int) -> Iterator[tuple[tuple[Tensor, ...], Tensor, Tensor]]:
            first = wanted.gather(1, order).byte().argsort(dim=-1, descending=True, stable=True)
            for firms in order.gather(1, first[:, : max(int(wanted.sum(-1).amax()), 1)]).split(size, 1):
                real = wanted.gather(1, firms)
                yield tuple(part[members, firms] * real[..., None, None] for part in (moving, fixed)), firms, real

        parts, firms, _ = next(blocks(regular, mask.shape[1]))
        groups = [self._firms(parts, usual, regular.sum(-1, keepdim=True), torch.zeros_like(firms), to_go)]
        size = items_per_block("recursion", periods**2 * (8 + moving.shape[2]) + periods * fixed.shape[2], mask.device)
        for parts, firms, real in blocks(other, size):
            seen = mask[members, firms] & real[..., None]
            new = pad((seen[:, 1:] != seen[:, :-1]).any(-1), (1, 0), value=True)
            kinds, examples = new.cumsum(1) - 1, (~new).byte().argsort(stable=True)[:, : int(new.sum(1).amax())]
            places = places.scatter_add(1, firms, real * (kinds + sum(group.copies.shape[1] for group in groups)))
            copies = torch.zeros_like(examples).scatter_add(1, kinds, real.long())
            groups.append(self._firms(parts, seen[members, examples], copies, kinds, to_go))
        return groups, places

    def _firms(self, data: tuple[Tensor, ...], mask: Tensor, copies: Tensor, kinds: Tensor, to_go: Tensor) -> FirmGroup:
        observed, rows = mask.to(to_go.dtype), mask.sum(-1, keepdim=True)
        centred = to_go[:, None] - (observed * to_go[:, None]).sum(-1, keepdim=True) / rows.clamp_min(1)
        basis = orthonormal([observed, *(centred**power for power in range(1, self.firm.degree + 1))], mask)
        projector = (torch.diag_embed(observed) - basis.mT @ basis) * (rows > self.firm.degree + 1)[..., None]
        loadings = projector[:, None] @ shock_loadings(to_go, self.firm.orders)[:, :, None]
        return FirmGroup(data[0], data[1], projector, loadings @ loadings.mT, copies, kinds)

    def precision(self, variances: Tensor, mask: Tensor, to_go: Tensor) -> Tensor:
        """[batch, firm, time, time], of the own trends and noise of firms with these rows."""
        each = torch.ones_like(mask[..., 0], dtype=torch.long)
        return self._firms((to_go, to_go), mask, each, each, to_go).precision(variances)[0]

    def paths(self, posterior: Tensor, to_go: Tensor) -> tuple[Tensor, Tensor]:
        """The last slopes [batch, k, column], and each moving coefficient less its last, [batch, m, time, column]."""
        shocks = self.shocks(to_go)
        steps, last, drifts = posterior.tensor_split([shocks.shape[-1], posterior.shape[1] - len(self.powers)], 1)
        paths = (shocks.flatten(1, 2) @ steps).view(*shocks.shape[:3], steps.shape[-1])
        for (place, power), drift in zip(self.powers, drifts.unbind(1), strict=True):
            paths[:, place] += to_go[..., None] ** power * drift[:, None]
        return last, paths


def periods_to_go(pattern: ObservationPattern) -> Tensor:
    """T − t, [batch, time]."""
    return pattern.periods[:, None] - pattern.time[:, 0]
