"""The zero-inefficiency frontier."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from operator import attrgetter
from typing import Any, cast

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.core.terms import Covariates, Terms
from torchfrontier.models.composed.base import concepts, nesting
from torchfrontier.models.composed.direct import DirectMaximisation, Part, between
from torchfrontier.models.composed.fit import ComposedFit, by_cell
from torchfrontier.models.composed.hypotheses import Gains, likelihood_ratio, no_inefficiency
from torchfrontier.models.composed.rows import RowData, RowDrawEstimator, row_errors
from torchfrontier.models.composed.sfa import BY_ROW, SFA
from torchfrontier.models.zero_inefficiency.likelihood import MixedError, ZeroOrPositive

SHARE = Parameter(
    "efficient_share", "share", at_zero="no rows stand out as fully efficient, so the fit is that of sfa."
)
_MOST_SHARE, _CERTAIN, _NOISELESS = 0.999, 10.0, 100.0
_DIVERGED = (
    "The likelihood keeps rising, or is flat, toward a limit: all rows but a few outliers are fully efficient, a "
    "determinant tells the regimes apart exactly, or the distribution's shape is undetermined. Check the outliers, "
    "drop that determinant, or use sfa with distribution='half_normal'."
)


class MixtureFit(ComposedFit):
    @cached_property
    def fully_efficient(self) -> Tensor:
        """[batch, firm, time]: the probability, given the data, that a row has no inefficiency."""
        return by_cell(self, lambda at: cast(ZeroOrPositive, self.estimator.inefficiency(at)).efficient)


@dataclass(frozen=True, kw_only=True)
class ZeroInefficiency(RowDrawEstimator):
    """`SFA` in which a row is fully efficient with the probability `efficient_share`.

    Parameters
    ----------
    log_odds : str, optional
        A formula for the log odds of being fully efficient, such as "~ age + size".

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.ZeroInefficiency().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'efficient_share']
    """

    log_odds: Covariates | None = None

    name = "zero_inefficiency"

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title="Zero-inefficiency frontier (Kumbhakar, Parmeter and Tsionas 2013)",
            criterion="ml",
            derivatives=2,
            weighted=True,
            fit_type=MixtureFit,
            state_type=Gains,
            nests=nesting(self.distribution, *BY_ROW),
            wording=Wording(diverged=lambda _: _DIVERGED, concepts=concepts(self.distribution)),
        )

    @property
    def _plain(self) -> SFA:
        return SFA(**{field.name: getattr(self, field.name) for field in fields(RowDrawEstimator)})

    @property
    def _share(self) -> Parameter:
        """A formula with only a constant is the share itself, which unlike its log odds can be zero."""
        terms = Terms.of(self.log_odds or "~ 1")
        if not terms.constant:
            raise SpecificationError("log_odds needs its constant. Remove '- 1' or '0 +' from it.")
        return Parameter("log_odds", "ratio", terms=terms) if terms.columns else SHARE

    def parameters(self, k: int) -> Layout:
        return Layout(True, k, (*self._plain.parameters(k).declared, self._share))

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(self._maximisation, problem, self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(self._maximisation, problem, self)

    @property
    def _maximisation(self) -> DirectMaximisation:
        part = _Share() if self._share.terms is None else _LogOdds(self._share.terms.size)
        return _MixtureMaximisation(row_errors(self), 1, self.max_iterations, self, (part,), (self._plain,))

    def _error(self, at: Residuals[Any]) -> MixedError:
        share = at.params["log_odds"].sigmoid() if "log_odds" in at.params else at.params[SHARE.name]
        return MixedError(share.clamp_max(1 - 1e-12), row_errors(self).error(at.params))

    def loglik_terms(self, at: Residuals[Any]) -> Tensor:
        return at.pattern.observed(self._error(at).log_density(at.values))

    def inefficiency(self, at: Residuals[Any]) -> ZeroOrPositive:
        return self._error(at).posterior(at.values)

    def interval(self, at: Residuals[Any], level: float) -> Interval:
        """Where both quantiles of u are zero its mean is not, and the interval reaches that."""
        lower, upper = super().interval(at, level)
        return Interval(map_tensors(torch.minimum, lower, self.predict(at)), upper)

    def prior_moments(self, at: Residuals[Any]) -> tuple[Tensor, Tensor, Tensor]:
        (mean, variance, efficiency), p = super().prior_moments(at), self._error(at).share
        return (1 - p) * mean, (1 - p) * (variance + p * mean.square()), p + (1 - p) * efficiency

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        (share, (sigma_v, prior)), shape = self._error(at), at.values.shape
        return sigma_v * random.normal(*shape) - prior.quantile(random.uniform(*shape)) * (
            random.uniform(*shape) > share
        )

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        limits, places = (
            super().sigma_limits(observations, estimates, wanted),
            self.parameters(observations.x.shape[-1]).places,
        )
        if SHARE.name in places:
            limits.values[:, places[SHARE.name]].clamp_(max=1.0)
        return limits

    def tests(self) -> dict[str, Hypothesis]:
        errors, size = row_errors(self), len(self._share.coefficients())
        return super().tests() | {
            "inefficiency": no_inefficiency(errors.size - errors.sigma_place + size),
            "fully_efficient": likelihood_ratio("no row is fully efficient", attrgetter("pooled"), size),
        }


@dataclass(frozen=True)
class _MixtureMaximisation(DirectMaximisation):
    def unbounded(self, block: Tensor) -> Tensor:
        """Without noise, a frontier through any few rows makes them fully efficient, with an infinite density."""
        return self.errors.ratio(block) > _NOISELESS

    def smaller(self, null: OptimizeResult, plain: list[Solution[Any]]) -> dict[str, Tensor]:
        return {"gain": null.value, "pooled": plain[0].loglik}


class _Share(Part):
    """Its coordinate is the share, and its record [batch, 1] is zero."""

    def record(self, problem: Problem) -> Tensor:
        return torch.zeros_like(problem.pattern.nobs)[:, None]

    def bounds(self, record: Tensor) -> Bounds:
        return Bounds(record, record + _MOST_SHARE)

    def decode(self, coordinates: Tensor, record: Tensor) -> tuple[Tensor, Tensor]:
        return coordinates, (1 - coordinates).sqrt()

    def guesses(self, rows: RowData, record: Tensor) -> list[Tensor]:
        return [record + 0.35, record + 0.75]

    def at_zero(self, coordinates: Tensor, record: Tensor) -> Tensor:
        return coordinates <= 0


@dataclass(frozen=True)
class _LogOdds(Part):
    size: int

    def record(self, problem: Problem) -> Tensor:
        return torch.full_like(problem.pattern.nobs, _CERTAIN)

    def bounds(self, record: Tensor) -> Bounds:
        return between(record, self.size)

    def decode(self, coordinates: Tensor, record: Tensor) -> tuple[Tensor, Tensor]:
        return coordinates, (-coordinates[:, :1]).sigmoid().sqrt()

    def start(self, plain: Mapping[str, Tensor], record: Tensor) -> Tensor:
        return self._constant(record, -2.0)

    def guesses(self, rows: RowData, record: Tensor) -> list[Tensor]:
        return [self._constant(record, value) for value in (-0.5, 1.0)]

    def _constant(self, like: Tensor, value: float) -> Tensor:
        return torch.nn.functional.pad(torch.full_like(like, value)[:, None], (0, self.size - 1))
