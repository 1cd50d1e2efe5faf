"""Frontiers that keep the slopes of pooled least squares, and raise its intercept."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.likelihood import search_status
from torchfrontier.core.linalg import cross_products, least_squares
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.quantiles import Draws
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Observations, Problem, Solution
from torchfrontier.core.relative import relative_log_limits
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.special import LOG_2PI, safe_sqrt
from torchfrontier.likelihoods.composed import Inefficiency, RowError
from torchfrontier.models.composed.base import LEAST_NOISE, SIGMA_U, SIGMA_V, OneSidedEstimator
from torchfrontier.models.composed.distributions import DISTRIBUTIONS
from torchfrontier.models.composed.row_errors import HALF_NORMAL_SPREAD


class _Shift(NamedTuple):
    """What a model makes of the residuals."""

    values: Tensor  # [batch, 1 + own]: how far the intercept rises, then the model's own parameters
    at_zero: Tensor
    free: Tensor
    undefined: Tensor  # [batch]


class _Known(NamedTuple):
    """Without noise a residual is its own inefficiency."""

    u: Tensor

    def mean(self) -> Tensor:
        return self.u

    def log_efficiency(self) -> Tensor:
        return -self.u

    def mode(self) -> Tensor:
        return self.u

    def quantile(self, probability: Tensor | float) -> Tensor:
        return self.u


@dataclass(frozen=True, kw_only=True)
class _Shifted(OneSidedEstimator):
    """The log-likelihood is that of least squares with normal errors."""

    _cov_types = ("hessian", "robust", "cluster", "newey_west")
    _derivatives = 2
    _optimises = "squares"

    @abstractmethod
    def _shift(self, residual: Tensor, weights: Tensor) -> _Shift:
        """weights: [batch, firm, time], each row's share."""

    def _scan(self, sample: Sample) -> Scan:
        return Scan(cross_products(sample.variables), series=sample.variables.mT)

    def _weighted(self, sample: Sample, counts: Tensor) -> tuple[Tensor, Tensor, _Shift]:
        """The parameters, the residuals and the shift when each row counts so many times."""
        weights = counts / counts.sum((1, 2), keepdim=True)
        means = (sample.variables * weights[:, None]).sum((2, 3), keepdim=True)
        centred = sample._replace(variables=sample.variables - means)
        slopes = least_squares((centred.variables * weights[:, None]).flatten(2) @ centred.variables.flatten(2).mT)[0]
        residual = sample.coverage.observed(centred.residual(slopes))
        shift, intercept = self._shift(residual, weights), sample._replace(variables=means).residual(slopes)[..., 0]
        return torch.cat([intercept + shift.values[:, :1], slopes, shift.values[:, 1:]], -1), residual, shift

    def _solve(self, problem: Problem) -> Solution:
        assert problem.data.series is not None
        sample, nobs = Sample(problem.data.series.mT.contiguous(), problem.coverage), problem.coverage.nobs
        params, residual, shift = self._weighted(sample, _ones(sample))
        variance, k = residual.square().sum((1, 2)) / nobs, sample.variables.shape[1] - 1
        at_zero, free = (
            torch.cat([flags[:, :1], torch.full_like(flags[:, :1], slopes).expand(-1, k), flags[:, 1:]], -1)
            for flags, slopes in ((shift.at_zero, False), (shift.free, True))
        )
        exact = variance <= problem.resolution.square()
        loglik = -0.5 * nobs * (LOG_2PI + 1 + variance.masked_fill(exact, 1.0).log())
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=loglik.masked_fill(exact, torch.inf),
            density_rows=nobs,
            n_params=torch.full_like(nobs, k + 2),
            status=search_status(torch.ones_like(exact), at_zero | exact[:, None], shift.undefined),
            iterations=torch.zeros_like(nobs, dtype=torch.long),
            residual_dof=nobs - k - 1,
        )

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """From each row's influence, which is the derivative of the estimates by its weight."""
        with torch.enable_grad():
            counts = _ones(sample).requires_grad_()
            params, residual, _ = self._weighted(sample, counts)
            columns = [torch.autograd.grad(total, counts, retain_graph=True)[0] for total in params.sum(0)]
        influence = torch.where(sample.coverage.pattern[..., None], torch.stack(columns, -1), 0.0)
        nobs, slopes = sample.coverage.nobs, slice(1, sample.variables.shape[1])
        correction = (nobs / (nobs - slopes.stop))[:, None, None]
        cov = self._covariance_of_sum(influence, sample.coverage)
        if self.cov_type == "hessian":  # errors independent of the regressors, which are orthonormal
            variance = residual.detach().square().sum((1, 2)) / nobs.square()
            cov[:, slopes], cov[:, :, slopes] = 0.0, 0.0
            cov[:, slopes, slopes] = torch.diag_embed(variance[:, None].expand(-1, slopes.stop - 1))
        return cov * correction


@dataclass(frozen=True, kw_only=True)
class COLS(_Shifted):
    """Least squares, raised until no row lies above it (Winsten 1957). Every residual is then inefficiency.

    The intercept rests on one extreme row, so it has no standard error.
    """

    name = "cols"
    _title = "Corrected least squares (Winsten 1957)"
    _simulates = False

    @property
    def _gives_intervals(self) -> bool:
        return False

    def _shift(self, residual: Tensor, weights: Tensor) -> _Shift:
        highest = residual.amax((1, 2))[:, None]  # the zeros of unobserved cells are the mean, and never higher
        never = torch.zeros_like(highest, dtype=torch.bool)
        return _Shift(highest, never, never, never[:, 0])

    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Inefficiency:
        return _Known(coverage.observed(residual, -torch.inf).amax((1, 2), keepdim=True).nan_to_num() - residual)

    def _limits_from(self, effect: Tensor, draws: Draws, coverage: Coverage, level: float) -> tuple[Tensor, Tensor]:
        """Scores are relative to the best row, so every row competes as a firm would."""
        rows = Coverage.of(coverage.pattern.expand_as(effect).flatten(1)[..., None])
        by_row = draws._replace(runs=lambda: (run.flatten(2)[..., None] for run in draws.runs()))
        lower, upper = relative_log_limits(effect.flatten(1)[..., None], by_row, rows, 0.0, level)
        return lower.view_as(effect), upper.view_as(effect)


@dataclass(frozen=True, kw_only=True)
class MOLS(_Shifted):
    """Least squares, raised by the mean of inefficiency, which the moments of the residuals give.

    distribution: of inefficiency: "half_normal", "exponential" or "gamma".
    noise: whether the residuals hold normal noise too (Olson, Schmidt and Waldman 1980), or else inefficiency alone
        (Afriat 1972; Richmond 1974). Rows that then still lie above the frontier score 1.
    """

    distribution: Literal["half_normal", "exponential", "gamma"] = "half_normal"
    noise: bool = True

    name = "mols"
    _title = "Modified least squares (Richmond 1974; Olson, Schmidt and Waldman 1980)"

    @property
    def _gives_intervals(self) -> bool:
        return self.noise

    def _parameters(self) -> tuple[Parameter, ...]:
        return (SIGMA_V,) * self.noise + (SIGMA_U, *DISTRIBUTIONS[self.distribution].parameters)

    def _error(self, own: dict[str, Tensor]) -> RowError:
        sigma_v = own["sigma_v"] if self.noise else torch.zeros_like(own["sigma_u"])
        return RowError(sigma_v, DISTRIBUTIONS[self.distribution].prior(own["sigma_u"], own))

    def _shift(self, residual: Tensor, weights: Tensor) -> _Shift:
        distribution = DISTRIBUTIONS[self.distribution]
        second, third, fourth = ((weights * (-residual) ** order).sum((1, 2))[:, None] for order in (2, 3, 4))
        exact = second <= LEAST_NOISE**2
        excess, skewed = fourth - 3 * second.square(), (third > 0) & ~exact
        third, none = third.where(skewed, 1.0), ~skewed & self.noise
        # Normal noise adds to the variance alone, so the higher cumulants are those of inefficiency.
        if distribution.shaped:
            variance = 1.5 * third.square() / excess.where(excess > 0, 1.0)
            undefined = (skewed & (excess <= 0)) if self.noise else ~skewed
        else:
            variance, undefined = (third / distribution.skewness) ** (2 / 3), torch.zeros_like(skewed)
        no_noise = ((variance >= second) & skewed) | exact | (not self.noise)
        variance = torch.where(no_noise, second, variance) * ~none
        shape = (4 * variance**3 / third.square()).masked_fill(none | (not distribution.shaped), 1.0)
        sigma_u = safe_sqrt(variance / shape) / (HALF_NORMAL_SPREAD if self.distribution == "half_normal" else 1)
        sigma_v = safe_sqrt(second - variance).clamp_min(LEAST_NOISE)
        mean = distribution.prior(sigma_u[..., None], {"shape": shape[..., None]}).mean()[..., 0]

        always = torch.ones_like(none)
        columns = [(mean, ~always, always)] + [(sigma_v, no_noise, ~no_noise)] * self.noise
        columns += [(sigma_u, none, ~none)] + [(shape, ~always, ~none)] * distribution.shaped
        values, at_zero, free = (torch.cat(parts, -1) for parts in zip(*columns, strict=True))
        return _Shift(values, at_zero, free, undefined[:, 0])

    def _posterior(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Inefficiency:
        return self._error(own).posterior(residual) if self.noise else _Known((-residual).relu())

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        return self._error(own).draw(random, residual.shape)

    def _sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """At a zero, from the furthest that the residuals' skewness may be from the value that puts it there."""
        limits, layout = SigmaLimits.unknown(wanted.sides), self._layout(observations.x.shape[-1])
        if not self.noise:
            return limits
        distribution, own = DISTRIBUTIONS[self.distribution], layout.own_values(estimates.params, {})
        prior, noise = self._error(own).prior, layout.places["sigma_v"].start
        skewness = 2 * own["shape"].rsqrt() if distribution.shaped else distribution.skewness
        margin = wanted.critical * (6 / estimates.nobs[:, None, None]).sqrt() / skewness
        total, unit = own["sigma_v"].square() + prior.variance(), distribution.prior(torch.ones_like(margin), own)
        for place, skew in ((noise, 1 - margin), (noise + 1, margin)):
            variance = total * skew.clamp(0, 0.99) ** (2 / 3)
            sigma_u, params = (variance / unit.variance()).sqrt(), estimates.params.clone()
            params[:, 0] += (sigma_u * unit.mean() - prior.mean())[:, 0, 0] * (-1 if self.cost else 1)
            params[:, noise], params[:, noise + 1] = (total - variance).sqrt()[:, 0, 0], sigma_u[:, 0, 0]
            known = wanted.sides[:, place, 1] & estimates.solution.at_zero[:, place]
            limits.params[:, place, 1] = torch.where(known[:, None], params, torch.nan)
            limits.values[:, place, 1] = limits.params[:, place, 1, place]
        return limits

    def _explain_divergence(self, own: dict[str, float]) -> str:
        return (
            "No gamma distribution has the residuals' moments: their tail toward inefficiency is too light. Use "
            "distribution='half_normal', and check that cost= matches the frontier."
        )


def _ones(sample: Sample) -> Tensor:
    return sample.coverage.observed(torch.ones_like(sample.variables[:, -1], requires_grad=False))
