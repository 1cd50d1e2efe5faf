"""Step 1 of Kneip, Sickles and Song: slopes beside a cubic smoothing spline for each firm (eq. 36).

With Z a firm's smoother and W = I − Z, the slopes minimise Σᵢ rᵢ′Wᵢrᵢ, where rᵢ = yᵢ − Xᵢβ − β₀. W is diagonal in the
eigenbasis of the penalty, so this is weighted least squares on the variables' coefficients in that basis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import needs_graph
from torchfrontier.core.numerics.batching import detach, flattened
from torchfrontier.core.numerics.linalg import least_squares
from torchfrontier.core.numerics.roughness import Roughness, roughness
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.optimise.lbfgs import OptimizeResult
from torchfrontier.core.optimise.search import Search, for_each, highest, unit_interval_starts
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import combination
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.factor.compiled import BandedSplines
from torchfrontier.models.factor.regression import present_periods, pseudo_inverse

_LEAST_KAPPA = 1e-3
"""The continuous search runs from here, where a spline all but interpolates, to T⁴, where it is a straight line."""
_STEP = 5e-4
"""Banded solves carry no derivative, so the search's is a central difference."""


class SplineFit(NamedTuple):
    """For each κ in [batch, g]."""

    beta: Tensor  # [batch, g, k]
    squares: Tensor  # Σᵢ‖Wᵢrᵢ‖²
    traces: Tensor  # [batch, 2, g]: Σᵢ tr Wᵢ and Σᵢ tr Wᵢ²


class Splines(NamedTuple):
    penalty: Roughness | BandedSplines
    spectra: Tensor | None  # complete panels: Σᵢ cᵢⱼcᵢⱼ′, [batch, j, k + 1, k + 1]
    coefficients: Tensor | None  # any other: c, [batch, firm × j, k + 1], or for banded solves the series
    nobs: Tensor
    periods: Tensor
    resolution: Tensor

    @staticmethod
    def of(
        data: SufficientStatistics, pattern: ObservationPattern, resolution: Tensor, penalty: Roughness | BandedSplines
    ) -> "Splines":
        """data: the spectra of a complete panel as sums, or else the variables less period means as series."""
        sizes = pattern.nobs, present_periods(pattern).sum(-1).double(), resolution
        if isinstance(penalty, BandedSplines):
            return Splines(penalty, None, data.series, *sizes)
        coefficients = None if data.series is None else penalty.coefficients(data.series).flatten(2).mT
        return Splines(penalty, data.sums, coefficients, *sizes)

    def sums(self, kappa: Tensor) -> tuple[Tensor, Tensor]:
        """Σᵢ vᵢ′Wᵢvᵢ and Σᵢ vᵢ′Wᵢ²vᵢ for the variables less β₀, [batch, 2, g, k + 1, k + 1], and the traces."""
        if isinstance(self.penalty, BandedSplines):
            assert self.coefficients is not None
            return self.penalty.sums(self.coefficients, kappa)
        removed = self.penalty.removed(kappa.T[..., None, None]).flatten(2).transpose(0, 1)
        powers = torch.stack([removed, removed.square()], 1)
        if self.spectra is not None:
            products = powers.flatten(1, 2) @ self.spectra.flatten(2)
            grams = products.view(*powers.shape[:3], *self.spectra.shape[2:])
            return grams, powers.sum(-1) * (self.nobs / self.periods)[:, None, None]

        def grams_at(removed: Tensor, splines: Splines) -> Tensor:
            net = splines.net_of_time(removed)
            rough = removed * net
            return torch.stack([rough.mT @ net, rough.mT @ rough], 1)

        return torch.stack(for_each(grams_at, removed[..., None].unbind(1), self), 2), powers.sum(-1)

    def fitted(self, kappa: Tensor) -> SplineFit:
        grams, traces = self.sums(kappa)
        beta, _ = least_squares(grams[:, 0])
        weights = combination(beta)
        return SplineFit(beta, (weights[..., None] * grams[:, 1] * weights[..., None, :]).sum((-2, -1)), traces)

    def noise_variance(self, fit: SplineFit) -> Tensor:
        """s² = Σᵢ‖Wrᵢ‖² / ((n − 1) tr W²), at the first κ."""
        return torch.maximum(fit.squares[:, 0] / (fit.traces[:, 1, 0] * self.dof_correction), self.resolution.square())

    @property
    def dof_correction(self) -> Tensor:
        """(n − 1) / n: the share of the rows that β₀ leaves."""
        return 1 - self.periods / self.nobs

    def cross_validation(self, fit: SplineFit) -> Tensor:
        """The log of the generalised cross-validation criterion, Σᵢ‖Wrᵢ‖² / (tr W)²: [batch, g]."""
        score = self.nobs[:, None] * fit.squares / fit.traces[:, 0].square()
        return torch.maximum(score, self.resolution.square()[:, None]).log()

    def net_of_time(self, removed: Tensor) -> Tensor:
        """The coefficients of a panel with gaps, less those of each variable's β₀. removed: [batch, firm × j, 1]."""
        assert self.coefficients is not None and isinstance(self.penalty, Roughness)
        dummies = self.penalty.vectors.flatten(1, 2)
        weighted = (dummies * (removed / removed.detach().amax(1, keepdim=True).clamp_min(1e-100))).mT
        return self.coefficients - dummies @ (pseudo_inverse(weighted @ dummies) @ (weighted @ self.coefficients))


def penalties(pattern: ObservationPattern) -> tuple[Roughness, Roughness]:
    """Each firm's, and that of all the periods in which any is present."""
    if pattern.complete:
        return (shared := roughness(pattern.mask, "cubic_spline")), shared
    both = roughness(torch.cat([pattern.mask, present_periods(pattern)[:, None]], 1), "cubic_spline")
    return Roughness(*(part[:, :-1] for part in both)), Roughness(*(part[:, -1:] for part in both))


def rough_parts(centred: Tensor, pattern: ObservationPattern, kappa: Tensor) -> Tensor:
    """Wᵢ times each variable less its β₀, [batch, k + 1, firm, time]."""
    penalty = roughness(pattern.mask, "cubic_spline")
    splines = Splines.of(SufficientStatistics(kappa, series=centred), pattern, torch.zeros_like(kappa), penalty)
    removed = penalty.removed(kappa[:, None, None])
    if pattern.complete:
        return penalty.series(removed[:, None] * penalty.coefficients(centred))
    return penalty.series(removed[:, None] * splines.net_of_time(removed.flatten(1)[..., None]).mT.view(centred.shape))


def best_on_grid(splines: Splines) -> tuple[Tensor, SplineFit]:
    """κ = (1 − p) / p, for the best p among 0.1, …, 0.9 (footnote 3), and the fit there."""
    tenths = torch.arange(1, 10, dtype=torch.float64, device=splines.nobs.device)
    grid = ((10 - tenths) / tenths).expand(len(splines.nobs), -1)
    with torch.no_grad():
        fits = splines.fitted(grid)
        best = splines.cross_validation(fits).argmin(1, keepdim=True)
    kappa = grid.gather(1, best)
    if needs_graph(*flattened(splines)):
        return kappa[:, 0], splines.fitted(kappa)
    (beta, squares, traces), index = fits, best[..., None]
    return kappa[:, 0], SplineFit(
        beta.take_along_dim(index, 1), squares.gather(1, best), traces.take_along_dim(index, 2)
    )


def best_anywhere(splines: Splines, usable: Tensor, max_iterations: int) -> OptimizeResult:
    """The best κ, as the point [batch] of a search's outcome."""
    with torch.no_grad():
        search = Search(_objective, lambda _, data: 1e-11 * data.nobs, detach(splines), max_iterations)
        search = search._replace(differences=isinstance(splines.penalty, BandedSplines))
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
    def at(points: Tensor) -> Tensor:
        return -0.5 * splines.nobs[:, None] * splines.cross_validation(splines.fitted(_kappa(points, splines)))

    if not (point.requires_grad and isinstance(splines.penalty, BandedSplines)):
        return at(point)[:, 0]
    values = at(point.detach() + _STEP * point.new_tensor([-2.0, -1.0, 0.0, 1.0, 2.0]))
    slope = (8 * (values[:, 3] - values[:, 1]) - (values[:, 4] - values[:, 0])) / (12 * _STEP)
    return values[:, 2] + slope * (point - point.detach())[:, 0]
