"""Frontiers that tell persistent differences among firms from inefficiency."""

from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import ModelInfo, Wording
from torchfrontier.core.likelihood import kernel_for
from torchfrontier.core.numerics.batching import blockwise
from torchfrontier.core.numerics.within import firm_means
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.core.terms import Covariates, Terms
from torchfrontier.models.composed import compiled
from torchfrontier.models.composed.base import concepts, members_at_once, nesting
from torchfrontier.models.composed.hypotheses import Gains, likelihood_ratio, no_inefficiency, skewness
from torchfrontier.models.composed.likelihood import TruncatedNormal
from torchfrontier.models.composed.multipliers import MEANS_ARE_SINGULAR
from torchfrontier.models.composed.pooled import Pooled
from torchfrontier.models.composed.rows import RowDrawEstimator, RowMaximisation, explain_divergence, row_errors
from torchfrontier.models.composed.sfa import BY_ROW
from torchfrontier.models.true_effects.compiled import CompiledIntegral
from torchfrontier.models.true_effects.fit import TrueEffectsFit
from torchfrontier.models.true_effects.likelihood import FirmErrors, Integral
from torchfrontier.models.true_effects.persistent import PersistentMaximisation, PersistentPart
from torchfrontier.models.true_effects.search import TrueEffectsMaximisation, TrueEffectsSearch

SIGMA_W = Parameter("sigma_w", "scale", at_zero="firms show no persistent differences that are not inefficiency.")
SIGMA_H = Parameter(
    "sigma_h",
    "scale",
    at_zero="the persistent differences among firms are not skewed toward inefficiency, so all count as heterogeneity.",
)


@dataclass(frozen=True, kw_only=True)
class TRE(RowDrawEstimator):
    """yᵢₜ = α + Xᵢₜβ + wᵢ + vᵢₜ − uᵢₜ, where wᵢ ~ N(0, σ_w²) is heterogeneity and not inefficiency.

    Parameters
    ----------
    nodes : int
        For each firm's integral. They are rounded down to a multiple of three.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.TRE().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'sigma_w']
    """

    distribution: Literal["half_normal", "truncated_normal", "exponential"] = "half_normal"
    starts: Annotated[int, Between(1, 1000)] = 4
    nodes: Annotated[int, Between(12, 600)] = 48

    name = "tre"
    _title = "True random effects (Greene 2005)"

    @property
    def _persistent_parameters(self) -> tuple[Parameter, ...]:
        return (SIGMA_W,)

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title=self._title,
            criterion="ml",
            derivatives=2,
            weighted=True,
            fit_type=TrueEffectsFit,
            state_type=Gains,
            nests=nesting(self.distribution, *BY_ROW, "tre"),
            wording=Wording(
                singular=MEANS_ARE_SINGULAR,
                diverged=lambda params: explain_divergence(row_errors(self), params),
                concepts=concepts(self.distribution),
            ),
        )

    def parameters(self, k: int) -> Layout:
        noise, sigma, *shape = row_errors(self).parameters
        meaning = (
            "the residuals within firms show no transient inefficiency. If they are skewed the wrong way, check that "
            "cost= matches the frontier."
        )
        sigma = sigma if self.mu else sigma._replace(at_zero=meaning)
        return Layout(True, k, (noise, sigma, *shape, *self._persistent_parameters))

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_at_once(x, self.nodes // 2) if step == "predict" else super().block_size(step, x)

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(self._maximisation, problem, self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(self._maximisation, problem, self)

    @property
    def _maximisation(self) -> RowMaximisation:
        if self._persistent_parameters[-1].terms is not None:
            plain = GTRE(**{field.name: getattr(self, field.name) for field in fields(TRE)})
            return PersistentMaximisation(
                row_errors(self), self.nodes // 2, self.max_iterations, self, (PersistentPart(),), (plain,)
            )
        errors, persistent = row_errors(self), SIGMA_H in self._persistent_parameters
        steps = TrueEffectsSearch(Pooled(errors, self.starts), self.nodes)
        return TrueEffectsMaximisation(errors, self.nodes // 2, self.max_iterations, steps, persistent)

    def tests(self) -> dict[str, Hypothesis]:
        errors = row_errors(self)
        persistent = sum(len(parameter.coefficients()) for parameter in self._persistent_parameters[1:])
        restrictions = errors.size - errors.sigma_place + persistent
        tests = {"skewness": skewness("within"), "inefficiency": no_inefficiency(restrictions)}
        if persistent:
            return tests | {
                "persistent": likelihood_ratio("no inefficiency persists", attrgetter("transient"), persistent)
            }
        return tests | {"heterogeneity": likelihood_ratio("firms have no effects", attrgetter("pooled"), 1)}

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        repeated = "Too few firms are seen more than once to tell their effects from noise. Use sfa."
        return [
            *super().requirements(pattern, k),
            Requirement(pattern.firms >= 2, "There is one firm, and a distribution of effects needs several. Use sfa."),
            Requirement(pattern.nobs - pattern.firms > k + 2, repeated),
        ]

    def inefficiency(self, at: Residuals[Gains]) -> Integral:
        sigmas = at.params["sigma_w"], _persistent(at).scale
        errors = row_errors(self)
        firms = FirmErrors.of(at.values, at.pattern.mask, errors.error(at.params), *sigmas)
        if at.compiled and "log_sigma_h" not in at.params:
            return CompiledIntegral.of(firms, self.nodes, at, errors)
        return firms.integrated(self.nodes)

    def loglik_terms(self, at: Residuals[Gains]) -> Tensor:
        return self.inefficiency(at).loglik * (at.pattern.counts > 0)[..., None]

    def prior_moments(self, at: Residuals[Gains]) -> tuple[Tensor, Tensor, Tensor]:
        (mean, variance, efficiency), h = super().prior_moments(at), _persistent(at)
        return mean + h.mean(), variance + h.variance(), efficiency * h.log_efficiency().exp()

    def simulate(self, at: Residuals[Gains], random: Random) -> Tensor:
        firms = (*at.values.shape[:2], 1)
        effect = at.params["sigma_w"] * random.normal(*firms) - _persistent(at).scale * random.normal(*firms).abs()
        return effect + row_errors(self).error(at.params).draw(random, at.values.shape)

    def draw_effect(self, at: Residuals[Gains], random: Random) -> Tensor:
        def block(at: Residuals[Gains], by_firm: Tensor, by_row: Tensor) -> Tensor:
            transient, h = self.inefficiency(at).given_draws(*by_firm.split(1, -1))
            return -(transient.quantile(by_row) + h)[..., 0]

        draws = random.uniform(*at.values.shape[:2], 1, 2), random.uniform(*at.values.shape, 1)
        return blockwise(block, at, *draws, size=members_at_once(at.values, self.nodes // 2))


@dataclass(frozen=True, kw_only=True)
class GTRE(TRE):
    """`TRE` less a persistent inefficiency hᵢ, which is half-normal with the scale σ_h. Scores are of hᵢ + uᵢₜ.

    Parameters
    ----------
    log_sigma_h : str, optional
        A formula for the log of σ_h. A firm has the mean over its rows.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.GTRE().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1', 'sigma_v', 'sigma_u', 'sigma_w', 'sigma_h']
    """

    log_sigma_h: Covariates | None = None

    name = "gtre"
    _title = "Persistent and transient inefficiency (Colombi, Kumbhakar, Martini and Vittadini 2014)"

    @property
    def _persistent_parameters(self) -> tuple[Parameter, ...]:
        terms = Terms.of(self.log_sigma_h or "~ 1")
        if not terms.constant:
            raise SpecificationError("log_sigma_h needs its constant. Remove '- 1' or '0 +' from it.")
        return SIGMA_W, (Parameter("log_sigma_h", "log_scale", terms=terms) if terms.columns else SIGMA_H)


def _persistent(at: Residuals[Gains]) -> TruncatedNormal:
    zero = torch.zeros_like(at.params["sigma_w"])
    if "log_sigma_h" in at.params:
        return TruncatedNormal(zero, firm_means(at.params["log_sigma_h"], at.pattern).exp())
    return TruncatedNormal(zero, at.params.get("sigma_h", zero))


@kernel_for.register
def _kernel(model: TRE, observations: Observations, estimates: Estimates) -> Kernel | None:
    if not isinstance(how := model._maximisation, TrueEffectsMaximisation):
        return None
    cells = compiled.packed(standardised(model, observations, estimates.scaling))
    return how.steps.kernel_on(cells, observations.x.shape[-1], searched=False)
