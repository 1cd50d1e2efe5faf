"""Step 1 of Kneip, Sickles and Song: slopes beside a cubic smoothing spline for each firm (eq. 36).

With Z a firm's smoother and W = I − Z, the slopes minimise Σᵢ rᵢ′Wᵢrᵢ, where rᵢ = yᵢ − Xᵢβ − β₀. W is diagonal in the
eigenbasis of the penalty, so this is weighted least squares on the variables' coefficients in that basis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.batching import detach
from torchfrontier.core.numerics.linalg import least_squares
from torchfrontier.core.numerics.roughness import Roughness, roughness
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.search import Search, highest, unit_interval_starts
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import combination
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.factor.regression import present_periods, pseudo_inverse

_LEAST_KAPPA = 1e-3
"""The continuous search runs from here, where a spline all but interpolates, to T⁴, where it is a straight line."""


class Splines(NamedTuple):
    penalty: Roughness
    spectra: Tensor | None  # complete panels: Σᵢ cᵢⱼcᵢⱼ′, [batch, j, k + 1, k + 1]
    coefficients: Tensor | None  # any other: c, [batch, firm × j, k + 1]
    nobs: Tensor
    periods: Tensor
    resolution: Tensor

    @staticmethod
    def of(data: SufficientStatistics, pattern: ObservationPattern, resolution: Tensor) -> "Splines":
        """data: the spectra of a complete panel as sums, or else the variables less period means as series."""
        penalty = roughness(pattern.mask, "cubic_spline")
        coefficients = None if data.series is None else penalty.coefficients(data.series).flatten(2).mT
        periods = present_periods(pattern).sum(-1).double()
        return Splines(penalty, data.sums, coefficients, pattern.nobs, periods, resolution)

    def slopes(self, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """β [batch, g, k] and Σᵢ‖Wᵢrᵢ‖² [batch, g], for each κ in [batch, g]."""
        if self.spectra is None:
            grams = torch.stack([self._gapped_grams(one) for one in kappa.unbind(1)], 2)
        else:
            removed = self.penalty.removed(kappa[..., None])
            grams = torch.cat([removed, removed.square()], 1) @ self.spectra.flatten(2)
            grams = grams.view(len(kappa), 2, -1, *self.spectra.shape[2:])
        beta, _ = least_squares(grams[:, 0])
        weights = combination(beta)
        return beta, (weights[..., None] * grams[:, 1] * weights[..., None, :]).sum((-2, -1))

    def trace(self, kappa: Tensor, power: int) -> Tensor:
        """Σᵢ tr Wᵢ^power, for each κ in [batch, g]."""
        trace = self.penalty.removed(kappa.T[..., None, None]).pow(power).sum((2, 3)).T
        return trace if self.spectra is None else trace * (self.nobs / self.periods)[:, None]

    def noise_variance(self, kappa: Tensor, squares: Tensor) -> Tensor:
        """s² = Σᵢ‖Wrᵢ‖² / ((n − 1) tr W²)."""
        variance = squares / (self.trace(kappa[:, None], 2)[:, 0] * self.dof_correction)
        return torch.maximum(variance, self.resolution.square())

    @property
    def dof_correction(self) -> Tensor:
        """(n − 1) / n: the share of the rows that β₀ leaves."""
        return 1 - self.periods / self.nobs

    def cross_validation(self, kappa: Tensor) -> Tensor:
        """The log of the generalised cross-validation criterion, Σᵢ‖Wrᵢ‖² / (tr W)², for each κ in [batch, g]."""
        trace = self.trace(kappa, 1)
        score = self.nobs[:, None] * self.slopes(kappa)[1] / trace.square()
        return torch.maximum(score, self.resolution.square()[:, None]).log()

    def net_of_time(self, removed: Tensor) -> Tensor:
        """The coefficients of a panel with gaps, less those of each variable's β₀. removed: [batch, firm × j, 1]."""
        assert self.coefficients is not None
        dummies = self.penalty.vectors.flatten(1, 2)
        weighted = (dummies * (removed / removed.detach().amax(1, keepdim=True).clamp_min(1e-100))).mT
        return self.coefficients - dummies @ (pseudo_inverse(weighted @ dummies) @ (weighted @ self.coefficients))

    def _gapped_grams(self, kappa: Tensor) -> Tensor:
        removed = self.penalty.removed(kappa[:, None, None]).flatten(1)[..., None]
        net = self.net_of_time(removed)
        rough = removed * net
        return torch.stack([rough.mT @ net, rough.mT @ rough], 1)


def rough_parts(centred: Tensor, pattern: ObservationPattern, kappa: Tensor) -> Tensor:
    """Wᵢ times each variable less its β₀, [batch, k + 1, firm, time]."""
    splines = Splines.of(SufficientStatistics(kappa, series=centred), pattern, torch.zeros_like(kappa))
    penalty, removed = splines.penalty, splines.penalty.removed(kappa[:, None, None])
    if pattern.complete:
        return penalty.series(removed[:, None] * penalty.coefficients(centred))
    return penalty.series(removed[:, None] * splines.net_of_time(removed.flatten(1)[..., None]).mT.view(centred.shape))


def best_on_grid(splines: Splines) -> Tensor:
    """κ = (1 − p) / p, for the best p among 0.1, …, 0.9 (footnote 3)."""
    tenths = torch.arange(1, 10, dtype=torch.float64, device=splines.nobs.device)
    grid = (10 - tenths) / tenths
    with torch.no_grad():
        return grid[splines.cross_validation(grid.expand(len(splines.nobs), -1)).argmin(1)]


def best_anywhere(splines: Splines, usable: Tensor, max_iterations: int) -> OptimizeResult:
    """The best κ, as the point [batch] of a search's outcome."""
    with torch.no_grad():
        search = Search(_objective, lambda _, data: 1e-11 * data.nobs, detach(splines), max_iterations)
        starts = unit_interval_starts(search, wanted=usable)
        # A flat criterion, as with three periods or no noise, has no peak to start from.
        result = highest([search.run(starts[0]._replace(wanted=usable)), search.run(starts[1])])
    point = result.point.nan_to_num(0.5)
    if any(part is not None and part.requires_grad for part in (splines.spectra, splines.coefficients)):
        point = derivatives.implicit(_objective, point, splines, starts[0].bounds.interior(point))
    return result._replace(point=_kappa(point, splines)[:, 0])


def _kappa(point: Tensor, splines: Splines) -> Tensor:
    return _LEAST_KAPPA * (splines.periods.clamp_min(1)[:, None] ** 4 / _LEAST_KAPPA) ** point


def _objective(point: Tensor, splines: Splines) -> Tensor:
    return -0.5 * splines.nobs * splines.cross_validation(_kappa(point, splines))[:, 0]
