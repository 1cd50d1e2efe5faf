"""Frontiers in which each firm has one draw of inefficiency, scaled over time."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Note, Wording
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.composed import reparameterisation
from torchfrontier.models.composed.base import SIGMA_U, SIGMA_V, ComposedEstimator, concepts, nesting
from torchfrontier.models.composed.distributions import DISTRIBUTIONS, Distribution
from torchfrontier.models.composed.firm_draws import FirmDrawMaximisation
from torchfrontier.models.composed.fit import ComposedFit
from torchfrontier.models.composed.hypotheses import Gains, no_inefficiency
from torchfrontier.models.composed.likelihood import FirmError, Posterior
from torchfrontier.models.composed.time_paths import Decay, Logistic, TimePath


@dataclass(frozen=True, kw_only=True)
class _FirmDraw(ComposedEstimator):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − gₜuᵢ, for any distribution of uᵢ and any pattern gₜ."""

    _title: ClassVar[str]
    _path: ClassVar[TimePath]

    @property
    def _distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.distribution]

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title=self._title,
            criterion="ml",
            derivatives=2,
            weighted=True,
            fit_type=ComposedFit,
            state_type=Gains,
            nests=nesting(self.distribution, "cols", "mols", "pitt_lee"),
            wording=Wording(
                diverged=lambda params: self._distribution.explain_limit(params) or self._path.limit,
                concepts=concepts(self.distribution),
            ),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(True, k, (SIGMA_V, SIGMA_U, *self._distribution.parameters, *self._path.parameters))

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        return standardised_statistics(reparameterisation.statistics, observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(FirmDrawMaximisation(self._distribution, self._path), problem, self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(FirmDrawMaximisation(self._distribution, self._path), problem, self)

    def tests(self) -> dict[str, Hypothesis]:
        return super().tests() | {"inefficiency": no_inefficiency(len(self.parameters(0).declared) - 1)}

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        several = "There is one firm, and a distribution of inefficiency needs several. Add firms."
        return [Requirement(pattern.firms >= 2, several), *super().requirements(pattern, k)]

    def _error(self, pattern: ObservationPattern, params: dict[str, Tensor]) -> tuple[FirmError, Tensor]:
        """The error, and gₜ in as few cells as it varies over."""
        weights = self._path.weights(params, pattern)
        in_cells = pattern.observed(weights.expand(-1, -1, pattern.mask.shape[-1]))
        return FirmError(params["sigma_v"], self._distribution.prior(params["sigma_u"], params), in_cells), weights

    def loglik_terms(self, at: Residuals[Gains]) -> Tensor:
        return self._error(at.pattern, at.params)[0].log_density(at.values, at.pattern.mask)

    def inefficiency(self, at: Residuals[Gains]) -> Posterior:
        error, weights = self._error(at.pattern, at.params)
        posterior = error.posterior(at.values)
        return posterior._replace(scale=posterior.scale * weights)

    def predict(self, at: Residuals[Gains]) -> Prediction:
        """The mean is taken for each firm before it is spread over the periods, which saves a pass."""
        error, weights = self._error(at.pattern, at.params)
        posterior = error.posterior(at.values)
        in_cells = posterior._replace(scale=posterior.scale * weights)
        return Prediction(-posterior.mean() * weights, in_cells.log_efficiency())

    def simulate(self, at: Residuals[Gains], random: Random) -> Tensor:
        sigma_v, prior, weights = self._error(at.pattern, at.params)[0]
        inefficiency = prior.quantile(random.uniform(*at.values.shape[:2], 1))
        return sigma_v * random.normal(*at.values.shape) - weights * inefficiency

    def draw_effect(self, at: Residuals[Gains], random: Random) -> Tensor:
        return -self.inefficiency(at).quantile(random.uniform(*at.values.shape[:2], 1))

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        if self.distribution != "truncated_normal":
            return []
        sigma_u, mu = (fit.layout.places[name].start for name in ("sigma_u", "mu"))
        params = fit.params[member]
        if not (params[mu] > 2 * params[sigma_u] and fit.std_errors[member, mu] > 0.5 * params[mu]):
            return []
        return [
            Note(
                "mu is barely separated from the intercept, so the level of the scores is uncertain, far more so than "
                "their intervals show. Comparisons among firms are much less affected."
            )
        ]


@dataclass(frozen=True, kw_only=True)
class PittLee(_FirmDraw):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − uᵢ, with inefficiency uᵢ ≥ 0 constant over time.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.PittLee().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u']
    """

    name = "pitt_lee"
    _title = "Time-invariant inefficiency (Pitt and Lee 1981)"
    _path = TimePath()


@dataclass(frozen=True, kw_only=True)
class BC92(_FirmDraw):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − exp(−η(t − T))uᵢ, with T the panel's last period. Inefficiency fades if η > 0.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.BC92().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'eta']
    """

    name = "bc92"
    _title = "Time-decay inefficiency (Battese and Coelli 1992)"
    _path = Decay()

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        over_time = Requirement(pattern.periods >= 2, "There is one period, so eta cannot be estimated. Use pitt_lee.")
        return [over_time, *super().requirements(pattern, k)]


@dataclass(frozen=True, kw_only=True)
class K90(_FirmDraw):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − uᵢ / (1 + exp(bt + ct²)), with t = 1…T over the panel's calendar.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.K90().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'b', 'c']
    """

    name = "k90"
    _title = "Time-varying inefficiency (Kumbhakar 1990)"
    _path = Logistic()

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        seen = pattern.mask.any(1).sum(-1)
        over_time = Requirement(
            seen >= 3, "b and c need three periods with data. Add periods, or use bc92 or pitt_lee."
        )
        return [over_time, *super().requirements(pattern, k)]


@kernel_for.register
def _kernel(model: _FirmDraw, observations: Observations, estimates: Estimates) -> Kernel:
    sample = standardised(model, observations, estimates.scaling)
    return reparameterisation.kernel_at_parameters(sample, model._distribution, model._path)
