"""The estimator of Kneip, Sickles and Song, as Kneip and Sickles (2010, §5) describe it."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import needs_graph, uses_kernels
from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult
from torchfrontier.core.info import ModelInfo
from torchfrontier.core.numerics.batching import blockwise, choose, detach, items_per_block, put, take
from torchfrontier.core.numerics.linalg import cross_products, inverse_on
from torchfrontier.core.numerics.roughness import Roughness, roughness
from torchfrontier.core.numerics.special import SQRT_HALF
from torchfrontier.core.options import Between
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.records import Estimates, Problem, Solution
from torchfrontier.core.sample import Observations, Sample, Scaling, moments, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.factor import criteria, passes, smoothing
from torchfrontier.models.factor.base import (
    FactorEstimator,
    centred,
    centred_statistics,
    criterion_of,
    factor_info,
    factor_solution,
    fitted_parts,
    largest_dimension,
    statistics_of_whole,
)
from torchfrontier.models.factor.compiled import BandedSplines
from torchfrontier.models.factor.completion import GappedResiduals, cells_of, completed
from torchfrontier.models.factor.components import leading_components, principal
from torchfrontier.models.factor.condensing import Condensed
from torchfrontier.models.factor.dimension import (
    CRITICAL,
    complete_statistics,
    dimension_sums,
    first_accepted,
    gapped_statistic,
)
from torchfrontier.models.factor.fit import SmoothedFactorFit
from torchfrontier.models.factor.forecasting import factor_outlook
from torchfrontier.models.factor.regression import Span, polynomials, present_periods
from torchfrontier.models.linear.least_squares import regression_covariance

_ONE_BY_ONE = 8
"""With gaps every dimension needs its own fit. Beyond this one they are doubled until one passes, and then bisected."""


class _Smoothed(NamedTuple):
    """What step 1 hands on in a panel with gaps."""

    residuals: GappedResiduals
    smoother: Tensor  # Z over all of the panel's periods, [batch, time, time]
    own_smoothers: Tensor | BandedSplines  # each firm's: [batch, firm, time, time]
    kappa: Tensor
    variance: Tensor  # s²
    dof_correction: Tensor  # (n − 1) / n
    usable: Tensor


class _Found(NamedTuple):
    factors: Tensor  # [batch, time, r]
    dimension: Tensor
    statistic: Tensor  # C(dimension)
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True, kw_only=True)
class KSS(FactorEstimator):
    """Smooth factors: the principal components of each firm's residuals after a cubic smoothing spline.

    With factors=None, the dimension is the first that the test C(l) accepts at the 1% level.

    Parameters
    ----------
    kappa : float, optional
        The splines' smoothing parameter, or None to choose it by generalised cross-validation.
    search : {"grid", "continuous"}
        For kappa, over the paper's "grid" of nine values from 1/9 to 9, or over a "continuous" and far wider range.
    update : bool
        Whether the slopes are estimated again given the factors, or stay those that go with the splines.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.KSS(factors=1).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    kappa: Annotated[float, Between(1e-6, 1e12)] | None = None
    search: Literal["grid", "continuous"] = "grid"
    update: bool = True

    name = "kss"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kappa is not None and self.search != "grid":
            raise SpecificationError(f"kappa={self.kappa} leaves nothing to search for. Pass only kappa or search.")

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        curved = (pattern.counts - 2).clamp_min(0).sum(-1) - (present_periods(pattern).sum(-1) - 2).clamp_min(0)
        return [
            *super().requirements(pattern, k),
            Requirement(
                curved > k,
                "There are too few rows: each firm's spline uses two, each period's effect one, and more than "
                f"{k} must remain for the slopes and the noise. Add periods, drop terms, or use fe.",
            ),
        ]

    def tests(self) -> dict[str, Hypothesis]:
        return {"dimension": Hypothesis("Dimension test", "no factor is left", _test, "C({df:g})")}

    @property
    def info(self) -> ModelInfo:
        absorbed = "is the same for all firms in each period, or is constant or a straight line within every firm"
        return factor_info(
            self, absorbed, title="Smooth factor model (Kneip, Sickles and Song 2012)", fit_type=SmoothedFactorFit
        )

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        """A complete panel is read in `passes`, which leave only matrices over periods."""
        if step != "estimate":
            return super().block_size(step, x)
        _, firms, periods, k = x.shape
        return items_per_block("block", periods * (periods + (0 if complete else firms * (k + 1))), x.device)

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        _, x, _, pattern = observations
        if not pattern.complete:
            whole = partial(centred_statistics, degree=1)
            return self._condensed(observations) or statistics_of_whole(whole, observations, cost=self.cost)
        spectra = partial(passes.spectra, vectors=roughness(pattern.mask[:1], "cubic_spline").vectors[0, 0])
        if x.shape[1] <= items_per_block("tile", x.shape[2] * (x.shape[3] + 1), x.device):  # a tile holds whole panels
            return standardised_statistics(spectra, observations, cost=self.cost, quadratic=True)
        return blockwise(partial(statistics_of_whole, spectra, cost=self.cost), observations, size=1)

    def _condensed(self, observations: Observations) -> tuple[SufficientStatistics, Scaling] | None:
        """For the kernels. The sums are then how many firms each cell of the series counts for."""
        y, x, _, pattern = observations
        if criterion_of(self) or needs_graph(y, x) or not uses_kernels(self.backend, y):
            return None
        if (few := Condensed.of(pattern, x.shape[2] * (x.shape[3] + 1) + 1)) is None:
            return None
        scaling = Scaling.of(*moments(y, x, pattern)[:2], y.dtype)
        if (variables := few.variables(observations, scaling.whitening(cost=self.cost))) is None:
            return None
        variables = centred(Sample(variables, few.pattern))
        gram = Span.of(polynomials(few.pattern, 1), few.pattern, copies=few.copies).remainder_products(variables)
        return SufficientStatistics(gram, few.copies[..., None] * few.pattern.mask, variables), scaling

    def estimate(self, problem: Problem) -> Solution[Any]:
        series = problem.statistics.series
        if series is None or (problem.compiled and not needs_graph(series)):
            return self._estimate(problem, series is not None)
        return blockwise(self._estimate, problem, False, size=super().block_size("estimate", problem.observations.x))

    def _estimate(self, problem: Problem, banded: bool) -> Solution[Any]:
        pattern, usable, series = problem.pattern, problem.usable, problem.statistics.series
        rows, copies = pattern, None
        if series is not None and (cells := problem.statistics.sums) is not None:
            rows, copies = pattern._replace(mask=cells > 0, counts=(cells > 0).sum(-1).double()), cells.amax(-1)
        penalty: Roughness | BandedSplines
        if banded:
            penalty = BandedSplines.of(rows.mask, copies)
            whole = roughness(present_periods(pattern)[:, None], "cubic_spline")
        else:
            penalty, whole = smoothing.penalties(pattern)
        splines = smoothing.Splines.of(problem.statistics, pattern, problem.resolution, penalty)
        settled, steps = torch.ones_like(usable), torch.zeros_like(usable, dtype=torch.long)
        if self.kappa is None and self.search == "grid":
            kappa, fit = smoothing.best_on_grid(splines)
        else:
            if self.kappa is None:
                kappa, _, settled, steps = smoothing.best_anywhere(splines, usable, self.max_iterations)
            else:
                kappa = torch.full_like(problem.resolution, self.kappa)
            fit = splines.fitted(kappa[:, None])
        beta, variance = fit.beta[:, 0], splines.noise_variance(fit).detach()
        smoother = whole.smoother(kappa)[:, 0]
        most = torch.where(usable, largest_dimension(self, pattern, beta.shape[-1]), 1)
        if series is None:
            found = self._in_complete(problem, beta, smoother, variance, most)
            gram = passes.remainder_products(problem, found.factors)
        else:
            values = Sample(series, rows).residual(beta)
            packed = cells_of(values, rows, copies) if banded else None
            residuals = GappedResiduals(values, rows, problem.resolution, packed, copies)
            own = penalty if isinstance(penalty, BandedSplines) else penalty.smoother(kappa)
            smoothed = _Smoothed(residuals, smoother, own, kappa, variance, splines.dof_correction, usable)
            found = self._with_gaps(smoothed, most)
            gram = Span.of(found.factors, rows, copies=copies).remainder_products(series)
        solution = factor_solution(
            problem, gram, found.factors, found.dimension, settled & found.converged, None if self.update else beta
        )
        state = solution.state._replace(kappa=kappa, statistic=found.statistic)
        return solution._replace(iterations=steps + found.iterations, state=state)

    def _in_complete(self, problem: Problem, beta: Tensor, smoother: Tensor, variance: Tensor, most: Tensor) -> _Found:
        """Steps 2 and 3. One decomposition gives the test for every dimension."""
        pattern, resolution = problem.pattern, problem.resolution
        covariance, present = passes.residual_covariance(problem, beta), present_periods(pattern)
        components = principal(smoother @ covariance @ smoother, present)
        statistics = complete_statistics(*detach((components, smoother)), variance, pattern.firms)
        if criterion := criterion_of(self):
            dimension = criteria.in_complete(criterion, covariance, most, pattern, resolution)
        else:
            dimension = most if self.factors else first_accepted(statistics, most)
        statistic = statistics.gather(1, dimension[:, None] - 1)[:, 0]
        return _Found(components.leading(dimension), dimension, statistic, problem.usable, torch.zeros_like(most))

    def _with_gaps(self, smoothed: _Smoothed, most: Tensor) -> _Found:
        """Steps 2 and 3. The gaps are filled afresh for each dimension that is tried."""
        fixed = detach(smoothed)
        if criterion := criterion_of(self):
            return self._given(smoothed, criteria.with_gaps(criterion, fixed.residuals, most, fixed.usable))
        if self.factors:
            return self._given(smoothed, most)
        found = self._given(fixed, torch.ones_like(most), most)
        rejected = torch.zeros_like(most)
        while True:
            short = (found.statistic >= CRITICAL) & (found.dimension < most)
            rejected = torch.where(short, found.dimension, rejected)
            if len(members := (short | (found.dimension > rejected + 1)).nonzero().squeeze(1)) == 0:
                break
            further = torch.where(rejected < _ONE_BY_ONE, rejected + 1, 2 * rejected).minimum(most)
            tried = self._given(*take((fixed, torch.where(short, further, (rejected + found.dimension) // 2)), members))
            kept = short[members] | ~(tried.statistic >= CRITICAL)
            found, tried = _widened(found, tried), _widened(tried, found)
            found = put(found, members, choose(kept, tried, take(found, members)))
            rejected = put(rejected, members, torch.where(kept, rejected[members], tried.dimension))
        found = found._replace(factors=found.factors[..., : int(found.dimension.max())])
        return self._given(smoothed, found.dimension) if smoothed.residuals.values.requires_grad else found

    def _given(self, smoothed: _Smoothed, dimension: Tensor, most: Tensor | None = None) -> _Found:
        """most: the largest dimension, if a rejection below it needs no exact statistic."""
        residuals, smoother, own_smoothers, kappa, variance, dof_correction, usable = smoothed
        (mean, covariance), result = completed(residuals, dimension, usable, self.max_iterations)
        pattern = residuals.pattern
        components = leading_components(smoother @ covariance @ smoother, present_periods(pattern), dimension)
        factors = components.leading(dimension)
        with torch.no_grad():
            # ZΣZγ = λγ, so ΣZγ is what Z smooths into γ. Each firm's own Z must smooth that.
            unsmoothed = covariance @ smoother @ factors
            deviations = pattern.observed(residuals.values - mean[:, None])
            if isinstance(own_smoothers, BandedSplines):
                sums = own_smoothers.dimension_sums(deviations, unsmoothed, kappa, traces=most is None)
                if most is not None:  # no trace exceeds the rows, which is enough to reject far too few factors
                    copies = 1.0 if residuals.copies is None else residuals.copies
                    sums[:, 1:] = (pattern.counts * copies).sum(-1, keepdim=True)
                    if not ((gapped_statistic(sums, variance, dof_correction) >= CRITICAL) & (dimension < most)).all():
                        sums = own_smoothers.dimension_sums(deviations, unsmoothed, kappa, traces=True)
            else:
                sums = dimension_sums(deviations, unsmoothed, own_smoothers, pattern)
            statistic = gapped_statistic(sums, variance, dof_correction)
        return _Found(factors, dimension, statistic, result.converged, result.iterations)

    def outlook(self, extension: Extension) -> Outlook:
        """Smoothed factors look more predictable than they are, so they get no autoregression."""
        return factor_outlook(extension, *fitted_parts(self, extension), in_frontier=True)

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        sample, solution = standardised(self, observations, estimates.scaling), estimates.solution
        assert solution.noise is not None and solution.residual_dof is not None
        variables, pattern = centred(sample), sample.pattern
        left = sample._replace(
            variables=solution.state.span(pattern, every_firm=solution.first_release).remainder(variables)
        )
        regressors = left.variables[:, :-1]
        if not self.update:
            # β = (X′WX)⁻¹X′Wy takes WX as instruments, so it is least squares on the projection of X on them.
            rough = smoothing.rough_parts(variables, pattern, solution.state.kappa)[:, :-1].flatten(2)
            weights = variables[:, :-1].flatten(2) @ rough.mT @ inverse_on(cross_products(rough), solution.free)
            regressors = (weights @ rough).view(regressors.shape)
        residual = left.residual(solution.params)
        return regression_covariance(self, regressors, residual, pattern, solution.noise, solution.residual_dof)


def _widened(found: _Found, like: _Found) -> _Found:
    extra = max(like.factors.shape[-1] - found.factors.shape[-1], 0)
    return found._replace(factors=torch.nn.functional.pad(found.factors, (0, extra)))


def _test(fit: Fit) -> TestResult:
    statistic, dimension = fit.solution.state.statistic, fit.solution.state.dimension
    return TestResult(statistic, dimension, 0.5 * torch.erfc(SQRT_HALF * statistic))
