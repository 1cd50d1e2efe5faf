"""Frontiers that keep the slopes of pooled least squares, and raise its intercept."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.inference.covariance import covariance_of_sum
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import ModelInfo, Nesting, Wording
from torchfrontier.core.numerics.linalg import least_squares
from torchfrontier.core.numerics.special import LOG_2PI, safe_sqrt
from torchfrontier.core.optimise.maximisation import search_status
from torchfrontier.core.parameters import Layout
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations, Sample
from torchfrontier.models.composed.base import LEAST_NOISE, SIGMA_U, SIGMA_V, OneSidedEstimator, concepts
from torchfrontier.models.composed.distributions import DISTRIBUTIONS
from torchfrontier.models.composed.fit import ComposedFit
from torchfrontier.models.composed.likelihood import Inefficiency, RowError
from torchfrontier.models.composed.row_errors import HALF_NORMAL_SD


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

    def _info(self, title: str, **others: Any) -> ModelInfo:
        cov_types = ("hessian", "robust", "cluster", "newey_west")
        return ModelInfo(
            title=title,
            criterion="ls",
            weighted=True,
            cov_types=cov_types,
            derivatives=2,
            fit_type=ComposedFit,
            **others,
        )

    @abstractmethod
    def _shift(self, residual: Tensor, weights: Tensor) -> _Shift:
        """weights: [batch, firm, time], each row's share."""

    def _weighted(self, sample: Sample, counts: Tensor) -> tuple[Tensor, Tensor, _Shift]:
        """The parameters, the residuals and the shift when each row counts so many times."""
        weights = counts / counts.sum((1, 2), keepdim=True)
        means = (sample.variables * weights[:, None]).sum((2, 3), keepdim=True)
        centred = sample._replace(variables=sample.variables - means)
        slopes = least_squares((centred.variables * weights[:, None]).flatten(2) @ centred.variables.flatten(2).mT)[0]
        residual = sample.pattern.observed(centred.residual(slopes))
        shift, intercept = self._shift(residual, weights), sample._replace(variables=means).residual(slopes)[..., 0]
        return torch.cat([intercept + shift.values[:, :1], slopes, shift.values[:, 1:]], -1), residual, shift

    def estimate(self, problem: Problem) -> Solution[Any]:
        sample, nobs = problem.sample, problem.pattern.nobs
        params, residual, shift = self._weighted(sample, _counts(sample))
        variance, k = sample.pattern.total(residual.square()) / nobs, sample.variables.shape[1] - 1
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
            nobs_effective=nobs,
            n_params=torch.full_like(nobs, k + 2),
            status=search_status(torch.ones_like(exact), at_zero | exact[:, None], shift.undefined),
            iterations=torch.zeros_like(nobs, dtype=torch.long),
            residual_dof=nobs - k - 1,
        )

    def outlook(self, extension: Extension) -> Outlook:
        """That of least squares."""
        at = extension.residuals(self, extension.fitted)
        residual = at.values[at.pattern.mask]
        return Outlook(lambda series, _: series / residual.var(), residual.mean())

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """From each row's influence, which is the derivative of the estimates by its weight."""
        sample = standardised(self, observations, estimates.scaling)
        with torch.enable_grad():
            counts = _counts(sample).requires_grad_()
            params, residual, _ = self._weighted(sample, counts)
            columns = [torch.autograd.grad(total, counts, retain_graph=True)[0] for total in params.sum(0)]
        influence = torch.where(sample.pattern.mask[..., None], torch.stack(columns, -1), 0.0)
        nobs, slopes = sample.pattern.nobs, slice(1, sample.variables.shape[1])
        correction = (nobs / (nobs - slopes.stop))[:, None, None]
        cov = covariance_of_sum(self, influence, sample.pattern)
        if self.cov_type == "hessian":  # errors independent of the regressors, which are orthonormal
            variance = sample.pattern.total(residual.detach().square()) / nobs.square()
            cov[:, slopes], cov[:, :, slopes] = 0.0, 0.0
            cov[:, slopes, slopes] = torch.diag_embed(variance[:, None].expand(-1, slopes.stop - 1))
        return cov * correction


@dataclass(frozen=True, kw_only=True)
class COLS(_Shifted):
    """Least squares, raised until no row lies above it (Winsten 1957). Every residual is then inefficiency.

    The intercept rests on one extreme row, so it has no standard error.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.COLS().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1']
    """

    name = "cols"

    @property
    def info(self) -> ModelInfo:
        title = "Corrected least squares (Winsten 1957)"
        return self._info(title, benchmark="best_row", intervals=False, nests=Nesting(pooled=True))

    def parameters(self, k: int) -> Layout:
        return Layout(True, k)

    def _shift(self, residual: Tensor, weights: Tensor) -> _Shift:
        highest = residual.amax((1, 2))[:, None]  # the zeros of unobserved cells are the mean, and never higher
        never = torch.zeros_like(highest, dtype=torch.bool)
        return _Shift(highest, never, never, never[:, 0])

    def inefficiency(self, at: Residuals[None]) -> Inefficiency:
        return _Known(at.pattern.observed(at.values, -torch.inf).amax((1, 2), keepdim=True).nan_to_num() - at.values)


@dataclass(frozen=True, kw_only=True)
class MOLS(_Shifted):
    """Least squares, raised by the mean of inefficiency, which the moments of the residuals give.

    Parameters
    ----------
    distribution : {"half_normal", "exponential", "gamma"}
        Of inefficiency: "half_normal", "exponential" or "gamma".
    noise : bool
        Whether the residuals hold normal noise too (Olson, Schmidt and Waldman 1980), or else inefficiency alone
        (Afriat 1972; Richmond 1974). Rows that then still lie above the frontier score 1.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.MOLS().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u']
    """

    distribution: Literal["half_normal", "exponential", "gamma"] = "half_normal"
    noise: bool = True

    name = "mols"

    @property
    def info(self) -> ModelInfo:
        diverged = (
            "No gamma distribution has the residuals' moments: their tail toward inefficiency is too light. Use "
            "distribution='half_normal', and check that cost= matches the frontier."
        )
        return self._info(
            "Modified least squares (Richmond 1974; Olson, Schmidt and Waldman 1980)",
            intervals=self.noise,
            nests=Nesting(pooled=True),
            wording=Wording(diverged=lambda _: diverged, concepts=concepts(self.distribution)),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(True, k, (SIGMA_V,) * self.noise + (SIGMA_U, *DISTRIBUTIONS[self.distribution].parameters))

    def _error(self, params: dict[str, Tensor]) -> RowError:
        sigma_v = params["sigma_v"] if self.noise else torch.zeros_like(params["sigma_u"])
        return RowError(sigma_v, DISTRIBUTIONS[self.distribution].prior(params["sigma_u"], params))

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
        sigma_u = safe_sqrt(variance / shape) / (HALF_NORMAL_SD if self.distribution == "half_normal" else 1)
        sigma_v = safe_sqrt(second - variance).clamp_min(LEAST_NOISE)
        mean = distribution.prior(sigma_u[..., None], {"shape": shape[..., None]}).mean()[..., 0]

        always = torch.ones_like(none)
        columns = [(mean, ~always, always)] + [(sigma_v, no_noise, ~no_noise)] * self.noise
        columns += [(sigma_u, none, ~none)] + [(shape, ~always, ~none)] * distribution.shaped
        values, at_zero, free = (torch.cat(parts, -1) for parts in zip(*columns, strict=True))
        return _Shift(values, at_zero, free, undefined[:, 0])

    def inefficiency(self, at: Residuals[None]) -> Inefficiency:
        return self._error(at.params).posterior(at.values) if self.noise else _Known((-at.values).relu())

    def simulate(self, at: Residuals[None], random: Random) -> Tensor:
        return self._error(at.params).draw(random, at.values.shape)

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """At a zero, from the furthest that the residuals' skewness may be from the value that puts it there."""
        limits, layout = SigmaLimits.unknown(wanted.sides), self.parameters(observations.x.shape[-1])
        if not self.noise:
            return limits
        distribution, ancillary = DISTRIBUTIONS[self.distribution], layout.ancillary_values(estimates.params, {})
        prior, noise = self._error(ancillary).prior, layout.places["sigma_v"].start
        skewness = 2 * ancillary["shape"].rsqrt() if distribution.shaped else distribution.skewness
        margin = wanted.critical * (6 / estimates.nobs[:, None, None]).sqrt() / skewness
        total, unit = (
            ancillary["sigma_v"].square() + prior.variance(),
            distribution.prior(torch.ones_like(margin), ancillary),
        )
        for place, skew in ((noise, 1 - margin), (noise + 1, margin)):
            variance = total * skew.clamp(0, 0.99) ** (2 / 3)
            sigma_u, params = (variance / unit.variance()).sqrt(), estimates.params.clone()
            params[:, 0] += (sigma_u * unit.mean() - prior.mean())[:, 0, 0] * (-1 if self.cost else 1)
            params[:, noise], params[:, noise + 1] = (total - variance).sqrt()[:, 0, 0], sigma_u[:, 0, 0]
            known = wanted.sides[:, place, 1] & estimates.solution.at_zero[:, place]
            limits.params[:, place, 1] = torch.where(known[:, None], params, torch.nan)
            limits.values[:, place, 1] = limits.params[:, place, 1, place]
        return limits


def _counts(sample: Sample) -> Tensor:
    ones = torch.ones_like(sample.variables[:, -1], requires_grad=False)
    return sample.pattern.weighted(sample.pattern.observed(ones))
