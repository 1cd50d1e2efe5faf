"""True fixed effects."""

from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.fit import Fit
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import ModelInfo, Note, Wording
from torchfrontier.core.likelihood import profiled
from torchfrontier.core.numerics.batching import blockwise, map_tensors
from torchfrontier.core.numerics.within import within
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout
from torchfrontier.core.protocol import Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.models.composed.base import concepts, members_at_once, nesting
from torchfrontier.models.composed.direct import DirectMaximisation
from torchfrontier.models.composed.hypotheses import Gains, no_inefficiency, skewness
from torchfrontier.models.composed.likelihood import Inefficiency
from torchfrontier.models.composed.rows import RowDrawEstimator, explain_divergence, row_errors
from torchfrontier.models.fixed_effects.base import ConstantsFit, WithConstants
from torchfrontier.models.fixed_effects.dummies import DummiesMaximisation, less_constants
from torchfrontier.models.fixed_effects.within import WIDE, FlatEffects, WithinMaximisation, integral
from torchfrontier.models.true_effects.model import TRE

_SHORT = 20
"""With fewer rows a firm, dummies get a warning."""


@dataclass(frozen=True, kw_only=True)
class TFE(WithConstants, RowDrawEstimator):
    """yᵢₜ = αᵢ + Xᵢₜβ + vᵢₜ − uᵢₜ, where the constant αᵢ is not inefficiency, and may be related to the regressors.

    Parameters
    ----------
    method : {"within", "dummies"}
        "within" integrates the constants out (Chen, Schmidt and Wang 2014). "dummies" estimates them (Greene 2005),
        which in a short panel biases the standard deviations.
    nodes : int
        For each firm's integral under "within". They are rounded down to a multiple of three.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.TFE().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1', 'sigma_v', 'sigma_u']
    """

    distribution: Literal["half_normal", "truncated_normal", "exponential"] = "half_normal"
    starts: Annotated[int, Between(1, 1000)] = 4
    method: Literal["within", "dummies"] = "within"
    nodes: Annotated[int, Between(12, 600)] = 48

    name = "tfe"

    @property
    def info(self) -> ModelInfo:
        source = "Chen, Schmidt and Wang 2014" if self.method == "within" else "Greene 2005"
        return ModelInfo(
            title=f"True fixed effects ({source})",
            criterion="ml",
            derivatives=2,
            weighted=True,
            within=True,
            fit_type=ConstantsFit,
            state_type=Gains,
            nests=nesting(self.distribution, method=self.method),
            wording=Wording(
                diverged=lambda params: explain_divergence(row_errors(self), params),
                concepts=concepts(self.distribution),
            ),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(False, k, _random_effects(self).parameters(k).declared[:-1])

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_at_once(x, self._width) if step == "predict" else super().block_size(step, x)

    @property
    def _width(self) -> int:
        return self.nodes // 2 if self.method == "within" else 1

    def estimate(self, problem: Problem) -> Solution[Gains]:
        return maximise(self._maximisation, problem, self)

    def optima(self, problem: Problem) -> list[Solution[Gains]]:
        return all_maxima(self._maximisation, problem, self)

    @property
    def _maximisation(self) -> DirectMaximisation:
        shared = self._width, self.max_iterations, self
        if self.method == "dummies":  # whose σ_v needs a coordinate of its own, to stop on its floor
            return DummiesMaximisation(row_errors(self, shared=True), *shared, searches=self.starts)
        return WithinMaximisation(row_errors(self), *shared, (FlatEffects(),), searches=self.starts, nodes=self.nodes)

    def loglik_terms(self, at: Residuals[Any]) -> Tensor:
        if self.method == "within":
            return integral(row_errors(self), at, self.nodes)[1]
        error = row_errors(self).error(at.params)
        return at.pattern.observed(error.log_density(less_constants(error, at.values, at.pattern))).sum(
            -1, keepdim=True
        )

    def inefficiency(self, at: Residuals[Any]) -> Inefficiency:
        if self.method == "within":
            return integral(row_errors(self), at, self.nodes)[0]
        error = row_errors(self).error(at.params)
        return error.posterior(less_constants(error, at.values, at.pattern))

    def expected_error(self, fitted: Residuals[Any], wider: Residuals[Any]) -> tuple[Tensor, Tensor]:
        sigma_v, prior = row_errors(self).error(wider.params)
        return -prior.mean(), sigma_v.square() + prior.variance()

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        """Without the constants, on which no estimate depends."""
        return row_errors(self).error(at.params).draw(random, at.values.shape)

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        """The constant is drawn too, whatever the method."""

        def block(at: Residuals[Any], by_firm: Tensor, by_row: Tensor) -> Tensor:
            given = integral(row_errors(self), at, self.nodes)[0].given_draws(by_firm, by_firm)[0]
            return -given.quantile(by_row)[..., 0]

        draws = random.uniform(*at.values.shape[:2], 1, 1), random.uniform(*at.values.shape, 1)
        return blockwise(block, at, *draws, size=members_at_once(at.values, self.nodes // 2))

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        if self.method == "dummies":
            return super().covariance(observations, estimates)
        return _random_effects(self).covariance(*_as_random(self, observations, estimates))[:, 1:-1, 1:-1]

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        if self.method == "dummies":
            return super().sigma_limits(observations, estimates, wanted)
        wanted = map_tensors(lambda part: pad(part.movedim(1, -1), (1, 1)).movedim(-1, 1), wanted)
        free = pad(torch.ones_like(estimates.solution.free), (1, 1))
        values, params = profiled(_random_effects(self), *_as_random(self, observations, estimates), wanted, free)
        return SigmaLimits(values[:, 1:-1], params[:, 1:-1, :, 1:-1])

    def tests(self) -> dict[str, Hypothesis]:
        """With a dummy for every firm, a likelihood ratio is far from chi-square."""
        errors, tests = row_errors(self), {"skewness": skewness("within")}
        return (
            tests
            if self.method == "dummies"
            else tests | {"inefficiency": no_inefficiency(errors.size - errors.sigma_place)}
        )

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        mask = fit.panel.mask[member]
        if self.method == "within" or (rows := float(mask.sum() / mask.any(-1).sum())) >= _SHORT:
            return []
        return [
            Note(
                f"With {rows:.3g} rows a firm, dummies absorb much of the noise: sigma_v is too small, sigma_u too "
                "large, and the scores too low. Use method='within'.",
                "warning",
            )
        ]


def _random_effects(model: TFE) -> TRE:
    return TRE(**{field.name: getattr(model, field.name) for field in fields(TRE)})


def _as_random(model: TFE, observations: Observations, estimates: Estimates) -> tuple[Observations, Estimates]:
    """As those of `tre`, whose intercept and σ_w are held, on data in which all firms have the same means."""
    (y, x, z, pattern), solution, scaling = observations, estimates.solution, estimates.scaling
    variables = pattern.observed(torch.cat([x.movedim(-1, 1), y[:, None]], 1).double())
    variables = (within(variables, pattern) + scaling.mean[..., None, None]).movedim(1, -1)
    solution = solution._replace(
        params=pad(pad(solution.params, (1, 0)), (0, 1), value=WIDE),
        at_zero=pad(solution.at_zero, (1, 1)),
        free=pad(solution.free, (1, 1)),
    )
    params = _random_effects(model).parameters(x.shape[-1]).in_data_units(solution.params, scaling, cost=model.cost)
    return Observations(variables[..., -1], variables[..., :-1], z, pattern), Estimates(
        solution, scaling, params, estimates.nobs
    )
