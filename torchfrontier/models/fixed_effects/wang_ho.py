"""The scaled frontier with fixed effects (Wang and Ho 2010).

Taking each firm's means from y, X and the multiplier h removes its constant, and leaves the composed error of one
draw u* a firm, with the weights h − h̄ and one row fewer.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.numerics.within import firm_means, within
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.records import Problem, Residuals, Solution
from torchfrontier.core.sample import COLLINEAR
from torchfrontier.core.terms import Covariates
from torchfrontier.models.composed.base import SIGMA_U, SIGMA_V, concepts, nesting
from torchfrontier.models.composed.direct import DirectMaximisation, Wanted
from torchfrontier.models.composed.distributions import DISTRIBUTIONS
from torchfrontier.models.composed.hypotheses import Gains, no_inefficiency
from torchfrontier.models.composed.likelihood import FirmError, TruncatedNormal, moments_of, normal_loglik
from torchfrontier.models.composed.multipliers import SCALING_IS_SINGULAR, ByDeterminants, OverTime, scaling_parameter
from torchfrontier.models.composed.row_errors import RowErrors
from torchfrontier.models.composed.rows import RowData
from torchfrontier.models.composed.time_paths import Decay
from torchfrontier.models.fixed_effects.base import ConstantsFit, WithConstants

_NONE = "no inefficiency moves with the determinants, so every firm scores 1 and the slopes are those of fe."
_SINGULAR = (
    f"Some term in scaling must change within firms, or the constants absorb all inefficiency. {SCALING_IS_SINGULAR}"
)
_DIVERGED = (
    "The likelihood keeps rising, or is flat, toward a limit: inefficiency that is linear in the determinants, whose "
    "level the constants then hide; one that lies in a few rows; or a normal or exponential u*. Move the determinants "
    "to the frontier and use tfe, or try distribution='half_normal'."
)


@dataclass(frozen=True, kw_only=True)
class WangHo(WithConstants):
    """yᵢₜ = αᵢ + Xᵢₜβ + vᵢₜ − exp(zᵢₜ′δ)uᵢ*, where the constant αᵢ is not inefficiency.

    Parameters
    ----------
    scaling : str, optional
        The determinants z as a formula, such as "~ age + size". Without it the multiplier is exp(−η(t − T)), as in
        `bc92`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> panel = tfr.Panel(drawn.y, drawn.x[..., :1], z=drawn.x[..., 1:])
    >>> tfr.models.WangHo(scaling="~ z0").fit(panel).param_names
    ['x0', 'sigma_v', 'sigma_u', 'scaling:z0']
    """

    distribution: Literal["half_normal", "truncated_normal", "exponential"] = "half_normal"
    scaling: Covariates | None = None

    name = "wang_ho"

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title="Scaled inefficiency with fixed effects (Wang and Ho 2010)",
            criterion="ml",
            derivatives=2,
            weighted=True,
            within=True,
            fit_type=ConstantsFit,
            state_type=Gains,
            nests=nesting(self.distribution, scaled="by time" if self.scaling is None else "by determinants"),
            wording=Wording(singular=_SINGULAR, diverged=lambda _: _DIVERGED, concepts=concepts(self.distribution)),
        )

    def parameters(self, k: int) -> Layout:
        multiplier = Decay.parameters if self.scaling is None else (scaling_parameter(self.scaling),)
        shape = DISTRIBUTIONS[self.distribution].parameters
        return Layout(False, k, (SIGMA_V, SIGMA_U._replace(at_zero=_NONE), *shape, *multiplier))

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(self._maximisation, problem, self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(self._maximisation, problem, self)

    @property
    def _maximisation(self) -> DirectMaximisation:
        part = OverTime(Decay(), ((1.5,), (-1.5,))) if self.scaling is None else ByDeterminants()
        errors = RowErrors(DISTRIBUTIONS[self.distribution], shared=True)
        return _ScaledMaximisation(errors, 1, self.max_iterations, self, (part,))

    def tests(self) -> dict[str, Hypothesis]:
        return {"inefficiency": no_inefficiency(len(self.parameters(0).ancillary) - 1)}

    def _multiplier(self, at: Residuals[Any]) -> Tensor:
        """h, and zero where unobserved."""
        h = Decay().weights(at.params, at.pattern) if self.scaling is None else at.params["scaling"].exp()
        return at.pattern.observed(h.expand_as(at.values))

    def _error(self, at: Residuals[Any]) -> FirmError:
        prior = DISTRIBUTIONS[self.distribution].prior(at.params["sigma_u"], at.params)
        return FirmError(at.params["sigma_v"], prior, within(self._multiplier(at), at.pattern))

    def _posterior(self, at: Residuals[Any]) -> TruncatedNormal:
        """Of u*."""
        posterior = self._error(at).posterior(within(at.values, at.pattern))
        assert isinstance(posterior, TruncatedNormal)
        return posterior

    def loglik_terms(self, at: Residuals[Any]) -> Tensor:
        """As in `tfe`, a firm's is the integral over its constant."""
        error, rows = self._error(at), at.pattern.counts[..., None]
        of_mean = normal_loglik(torch.zeros_like(rows), rows.clamp_max(1), error.sigma_v) + rows.clamp_min(1).log() / 2
        return error.log_density(within(at.values, at.pattern), at.pattern.mask) - of_mean

    def inefficiency(self, at: Residuals[Any]) -> TruncatedNormal:
        location, scale = self._posterior(at)
        return TruncatedNormal(location, scale * self._multiplier(at))

    def prior_moments(self, at: Residuals[Any]) -> tuple[Tensor, Tensor, Tensor]:
        """E[u], Var[u] and E[exp(−u)] given the determinants alone."""
        prior = self._error(at).prior
        prior = prior._replace(scale=prior.scale * self._multiplier(at))
        return moments_of(prior)

    def expected_error(self, fitted: Residuals[Any], wider: Residuals[Any]) -> tuple[Tensor, Tensor]:
        posterior, h = self._posterior(fitted), self._multiplier(wider)
        change = h - firm_means(self._multiplier(fitted), fitted.pattern)
        return -h * posterior.mean(), fitted.params["sigma_v"].square() + change.square() * posterior.variance()

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        """Without the constants, on which no estimate depends."""
        inefficiency = self._error(at).prior.quantile(random.uniform(*at.values.shape[:2], 1))
        return at.params["sigma_v"] * random.normal(*at.values.shape) - self._multiplier(at) * inefficiency

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        return -self.inefficiency(at).quantile(random.uniform(*at.values.shape[:2], 1))


@dataclass(frozen=True)
class _ScaledMaximisation(DirectMaximisation):
    def effective_rows(self, pattern: ObservationPattern) -> Tensor:
        return pattern.nobs - pattern.firms

    def identified(self, problem: Problem) -> Tensor:
        if "scaling" not in problem.designs:
            return super().identified(problem)
        return (
            within(problem.designs["scaling"], problem.pattern).square().sum((1, 2, 3))
            > COLLINEAR * problem.pattern.nobs
        )

    def starts(self, rows: RowData, plain: list[Solution[Any]]) -> Iterator[Wanted]:
        """A constant multiplier shows no inefficiency, so no search starts there."""
        block, everyone = self.errors.encode(1.5 * self.sigma(rows), 2.0), torch.ones_like(rows.further.identified)
        return ((self.point(rows, block, further=guess), everyone) for guess in self.guesses(rows))
