"""Frontiers in which each firm has one draw of inefficiency, scaled over time."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Note, Wording
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.maximisation import Maximisation, all_maxima, maximise
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations, Sample, Scaling, all_rows, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.composed import reparameterisation
from torchfrontier.models.composed.base import concepts, nesting
from torchfrontier.models.composed.direct import DirectMaximisation, Part
from torchfrontier.models.composed.distributions import DISTRIBUTIONS, Distribution
from torchfrontier.models.composed.endogeneity import (
    Controls,
    Instrumented,
    controls,
    endogeneity_tests,
    instrumented_info,
    with_first_stage,
)
from torchfrontier.models.composed.firm_draws import FirmDrawMaximisation
from torchfrontier.models.composed.fit import ComposedFit
from torchfrontier.models.composed.hypotheses import Gains, no_inefficiency
from torchfrontier.models.composed.likelihood import FirmError, Posterior, moments_of
from torchfrontier.models.composed.multipliers import MEANS_ARE_SINGULAR, OverTime, means_differ
from torchfrontier.models.composed.rows import WithDeterminants, explain_divergence, row_errors
from torchfrontier.models.composed.time_paths import Decay, Logistic, Origin, QuadraticPath, TimePath

_BY_FIRM = ("mu", "log_sigma_u")
_SHAPES = ((-2.0, 0.0), (0.7, 0.0), (-4.0, -4.0), (2.5, 2.5))
"""Where a quadratic path starts: falling, rising, with a hump and with a trough."""


@dataclass(frozen=True, kw_only=True)
class _FirmDraw(WithDeterminants):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − gₜuᵢ, for any distribution of uᵢ and any pattern gₜ.

    Parameters
    ----------
    mu : str, optional
        A formula for the truncated normal's μ, such as "~ age + size". A firm has the mean over its rows.
    log_sigma_u : str, optional
        The same for the log of the standard deviation of inefficiency.
    """

    _title: ClassVar[str]

    @property
    def _path(self) -> TimePath:
        return TimePath()

    @property
    def _distribution(self) -> Distribution:
        return DISTRIBUTIONS[self.distribution]

    @property
    def info(self) -> ModelInfo:
        def diverged(params: dict[str, float]) -> str:
            if row_errors(self).layout.linear:
                return f"{explain_divergence(row_errors(self), params)} Otherwise: {self._path.limit or 'use sfa.'}"
            return self._distribution.explain_limit(params) or self._path.limit

        return ModelInfo(
            title=self._title,
            criterion="ml",
            derivatives=2,
            weighted=True,
            fit_type=ComposedFit,
            state_type=Gains,
            nests=nesting(self.distribution, "cols", "mols", "pitt_lee", **self._traits),
            wording=Wording(singular=MEANS_ARE_SINGULAR, diverged=diverged, concepts=concepts(self.distribution)),
        )

    @property
    def _traits(self) -> dict[str, object]:
        return {}

    def parameters(self, k: int) -> Layout:
        return Layout(True, k, (*row_errors(self).parameters, *self._path.parameters))

    @property
    def _summed(self) -> bool:
        """Whether sums by period are sufficient, as the usual search and its kernel need."""
        return not row_errors(self).layout.linear

    @property
    def _plain(self) -> tuple["_FirmDraw", ...]:
        """The models that a direct search starts from."""
        mu = row_errors(self).mu
        distribution = self.distribution if mu is None or mu.constant else "half_normal"
        return (replace(self, distribution=distribution, mu=None, log_sigma_u=None, log_sigma_v=None),)

    @property
    def _parts(self) -> tuple[Part, ...]:
        tried = _SHAPES if isinstance(self._path, QuadraticPath) else ()
        return (OverTime(self._path, tried),) if self._path.parameters else ()

    def _posed(self, problem: Problem) -> tuple[Maximisation[Any], Problem]:
        if not self._summed:
            return _ByFirmMeans(row_errors(self), 1, self.max_iterations, self, self._parts, self._plain), problem
        if self._path.origin == "firm":
            assert problem.statistics.series is not None
            variables, pattern, _ = _ending_together(Sample(problem.statistics.series.movedim(1, -1), problem.pattern))
            problem = problem._replace(
                statistics=problem.statistics._replace(series=variables.movedim(-1, 1)),
                observations=problem.observations._replace(pattern=pattern),
            )
        return FirmDrawMaximisation(self._distribution, self._path), problem

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        function = reparameterisation.statistics if self._summed else all_rows
        return standardised_statistics(function, observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(*self._posed(problem), self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(*self._posed(problem), self)

    def tests(self) -> dict[str, Hypothesis]:
        errors = row_errors(self)
        restrictions = errors.size - errors.sigma_place + len(self._path.parameters)
        return super().tests() | {"inefficiency": no_inefficiency(restrictions)}

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        several = "There is one firm, and a distribution of inefficiency needs several. Add firms."
        return [Requirement(pattern.firms >= 2, several), *super().requirements(pattern, k)]

    def _error(self, pattern: ObservationPattern, params: dict[str, Tensor]) -> tuple[FirmError, Tensor]:
        """The error, and gₜ for scores, in as few cells as it varies over."""
        errors = row_errors(self)
        by_firm = {name: firm_means(params[name], pattern) for name in _BY_FIRM if name in errors.layout.linear}
        sigma_v, prior = errors.error(params | by_firm)
        weights = self._path.weights(params, pattern)
        in_cells = pattern.observed(weights.expand(-1, -1, pattern.mask.shape[-1]))
        return FirmError(sigma_v, prior, in_cells), weights.relu()

    def loglik_terms(self, at: Residuals[Gains]) -> Tensor:
        return with_first_stage(self._error(at.pattern, at.params)[0].log_density(at.values, at.pattern.mask), at)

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

    def prior_moments(self, at: Residuals[Gains]) -> tuple[Tensor, Tensor, Tensor]:
        """E[u], Var[u] and E[exp(−u)] given the determinants alone."""
        error, weights = self._error(at.pattern, at.params)
        prior = error.prior._replace(scale=error.prior.scale * weights)
        return moments_of(prior)

    def simulate(self, at: Residuals[Gains], random: Random) -> Tensor:
        sigma_v, prior, weights = self._error(at.pattern, at.params)[0]
        inefficiency = prior.quantile(random.uniform(*at.values.shape[:2], 1))
        return sigma_v * random.normal(*at.values.shape) - weights * inefficiency

    def draw_effect(self, at: Residuals[Gains], random: Random) -> Tensor:
        return -self.inefficiency(at).quantile(random.uniform(*at.values.shape[:2], 1))

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        if self.distribution != "truncated_normal" or {"mu", "log_sigma_u"} & set(fit.layout.linear):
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
class PittLee(Instrumented, _FirmDraw):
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

    @property
    def info(self) -> ModelInfo:
        return instrumented_info(self, super().info)

    def parameters(self, k: int) -> Layout:
        return Layout(True, k, (*super().parameters(k).declared, *controls(self)))

    def tests(self) -> dict[str, Hypothesis]:
        return super().tests() | endogeneity_tests(self)

    @property
    def _summed(self) -> bool:
        return super()._summed and self.endogenous is None

    @property
    def _plain(self) -> tuple[_FirmDraw, ...]:
        return super()._plain if self.endogenous is None else replace(self, endogenous=None, instruments=None)._plain

    @property
    def _parts(self) -> tuple[Part, ...]:
        return () if self.endogenous is None else (Controls(self),)


@dataclass(frozen=True, kw_only=True)
class BC92(_FirmDraw):
    """yᵢₜ = α + Xᵢₜβ + vᵢₜ − exp(−η(t − T))uᵢ, with T the panel's last period. Inefficiency fades if η > 0.

    Parameters
    ----------
    origin : {"panel", "firm"}
        Whether T is the last period of the "panel", or of each "firm".
    path : {"exponential", "quadratic"}
        The second is 1 + η₁(t − T) + η₂(t − T)².

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.BC92().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'eta']
    """

    origin: Origin = "panel"
    path: Literal["exponential", "quadratic"] = "exponential"

    name = "bc92"
    _title = "Time-decay inefficiency (Battese and Coelli 1992)"

    @property
    def _path(self) -> TimePath:
        return Decay(self.origin) if self.path == "exponential" else QuadraticPath(self.origin)

    @property
    def _traits(self) -> dict[str, object]:
        return {"origin": self.origin, "path": self.path}

    @property
    def _summed(self) -> bool:
        return super()._summed and self.path == "exponential"

    @property
    def _plain(self) -> tuple[_FirmDraw, ...]:
        (plain,) = super()._plain
        if self.path == "exponential":
            return (plain,)
        options = {field.name: getattr(plain, field.name) for field in fields(WithDeterminants)}
        return PittLee(**options), BC92(**options, origin=self.origin)

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        notes = super().diagnose(fit, member)
        if self.path == "exponential":
            return notes
        negative = fit[member].from_residuals(
            lambda at: (self._error(at.pattern, at.params)[0].weights < 0).flatten(1).any(1)
        )
        said = (
            "The quadratic path is negative in some periods, where the model puts firms above the frontier. They "
            "score 1 there. Add a time trend to the formula, or use path='exponential'."
        )
        return [*notes, Note(said, "warning")] if negative else notes

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        over_time = Requirement(pattern.periods >= 2, "There is one period, so eta cannot be estimated. Use pitt_lee.")
        needed = self._path.size + 1
        distances = pattern.counts.amax(-1) if self.origin == "firm" else pattern.mask.any(1).sum(-1)
        varied = f"This path needs {needed} periods with data, and with origin='firm' in one firm. Use pitt_lee."
        enough = (
            [] if (self.origin, self.path) == ("panel", "exponential") else [Requirement(distances >= needed, varied)]
        )
        return [over_time, *enough, *super().requirements(pattern, k)]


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

    @property
    def _path(self) -> TimePath:
        return Logistic()

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        seen = pattern.mask.any(1).sum(-1)
        over_time = Requirement(
            seen >= 3, "b and c need three periods with data. Add periods, or use bc92 or pitt_lee."
        )
        return [over_time, *super().requirements(pattern, k)]


@dataclass(frozen=True)
class _ByFirmMeans(DirectMaximisation):
    def identified(self, problem: Problem) -> Tensor:
        identified = super().identified(problem)
        for name in set(_BY_FIRM) & set(problem.designs):
            identified = identified & means_differ(problem.designs[name].detach(), problem.pattern)
        return identified


def _ending_together(sample: Sample) -> Sample:
    """Each firm's rows moved so that its last is in the panel's last period, where the two origins are one."""
    variables, pattern, _ = sample
    if pattern.complete:
        return sample
    places = torch.arange(pattern.mask.shape[-1], device=variables.device)
    source = (places - pattern.last[:, None, None] + (pattern.mask * places).amax(-1, keepdim=True)) % len(places)
    moved = variables.gather(-1, source[:, None].expand_as(variables))
    return Sample(moved, pattern._replace(mask=pattern.mask.gather(-1, source)))


@kernel_for.register
def _kernel(model: _FirmDraw, observations: Observations, estimates: Estimates) -> Kernel | None:
    if not model._summed:
        return None
    sample = standardised(model, observations, estimates.scaling)
    sample = _ending_together(sample) if model._path.origin == "firm" else sample
    return reparameterisation.kernel_at_parameters(sample, model._distribution, model._path)
