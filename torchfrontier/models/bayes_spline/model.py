"""The estimator: posterior means from the sampler, and intervals from draws of the effects."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import needs_graph
from torchfrontier.core.driver import standardised
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.inference.covariance import sandwich
from torchfrontier.core.inference.quantiles import Draws, outer_quantiles
from torchfrontier.core.info import CONSTANT_WITHIN_FIRMS, ModelInfo, Wording
from torchfrontier.core.numerics.batching import blockwise, items_per_block, map_tensors
from torchfrontier.core.numerics.linalg import cross_products, inverse_on, least_squares
from torchfrontier.core.numerics.roughness import roughness
from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution, State
from torchfrontier.core.relative import against_best, relative_log_efficiency, relative_log_limits
from torchfrontier.core.sample import Observations, Sample, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.bayes_spline import diagnostics
from torchfrontier.models.bayes_spline.compiled import BandedPanels
from torchfrontier.models.bayes_spline.effects import Chains, Effects
from torchfrontier.models.bayes_spline.fit import SampledFit
from torchfrontier.models.bayes_spline.options import BayesSplineOptions, penalty_of
from torchfrontier.models.bayes_spline.posterior import Prior, gibbs, tabulate
from torchfrontier.models.kalman.gains import StateSpace
from torchfrontier.models.kalman.likelihood import smoothing_errors
from torchfrontier.models.linear.least_squares import orthonormal, project

UNMIXED = 1.05
"""The R-hat beyond which a fit has not converged."""


@dataclass(frozen=True, kw_only=True)
class BayesSpline(BayesSplineOptions):
    """yᵢₜ = Xᵢₜβ + γᵢₜ + vᵢₜ, where the differences of each firm's γ are N(0, ω²) a priori (eqs. 14 and 15).

    Parameters
    ----------
    differences : int
        1, for effects that wander, or 2, for effects whose slope wanders.
    sigma_v, omega : float, optional
        A value at which to hold the standard deviation. Otherwise its prior is flat.
    chains : int
        How many there are.
    draws : int
        How many each chain keeps.
    warmup : int
        How many it discards first.
    seed : int
        Fixes the draws.
    trim : float
        The share of each period's effects, at each end, that is pulled in before scoring.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.BayesSpline(draws=100).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1', 'sigma_v', 'omega']
    """

    name = "bayes_spline"

    @property
    def info(self) -> ModelInfo:
        lines = "is constant, or a straight line, within every firm"
        return ModelInfo(
            title="Bayesian smooth effects (Kneip and Sickles 2010)",
            benchmark="best_firm",
            trim=self.trim,
            fit_type=SampledFit,
            state_type=Chains,
            wording=Wording(absorbed=CONSTANT_WITHIN_FIRMS if self.differences == 1 else lines),
        )

    def parameters(self, k: int) -> Layout:
        shape = "constant" if self.differences == 1 else "straight lines"
        sigma_v = Parameter("sigma_v", "scale", at_zero="the model fits the data exactly.")
        return Layout(False, k, (sigma_v, Parameter("omega", "scale", at_zero=f"the effects are {shape}.")))

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        periods = self.differences + (2 if self.sigma_v is None and self.omega is None else 1)
        return [
            Requirement(
                pattern.counts.amax(-1) >= periods,
                f"No firm is observed in {periods} or more periods, so noise cannot be told from change in "
                "efficiency. Add periods, or use fe.",
            ),
            Requirement(
                self._rows(pattern) >= k + 5,
                f"There are too few rows: each firm's effect uses {self.differences}, and {k + 5} must remain for the "
                "posterior to have a variance. Add data or drop terms.",
            ),
        ]

    def _rows(self, pattern: ObservationPattern) -> Tensor:
        return (pattern.counts - self.differences).clamp_min(0).sum(-1)

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        def of_tile(sample: Sample) -> SufficientStatistics:
            variables, pattern = sample.variables, sample.pattern
            free = orthonormal((pattern.time**power for power in range(self.differences)), pattern.mask)
            return SufficientStatistics(cross_products(variables - project(variables, free)), series=variables.mT)

        return standardised_statistics(of_tile, observations, cost=self.cost)

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        """On a GPU each firm with gaps has a matrix over periods, and each cell the tails of its draws."""
        if step != "predict" or x.device.type != "cuda":
            return super().block_size(step, x)
        _, firms, periods, k = x.shape
        return items_per_block("block", firms * periods * (k + 1 + periods // 2 + self.draws // 40), x.device)

    def estimate(self, problem: Problem) -> Solution[Any]:
        assert problem.statistics.series is not None
        sample, scaling = Sample(problem.statistics.series.mT, problem.pattern), problem.scaling
        held = (self.sigma_v, self.omega)
        prior = Prior(*(None if value is None else value / scaling.scale[:, None] for value in held))
        _, size, firms, periods = sample.variables.shape
        banded = problem.compiled and not (sample.pattern.complete or needs_graph(sample.variables))
        numbers = periods * (firms * size + periods * (1 if banded else sample.pattern.mask.shape[1]))
        block = items_per_block("block", numbers, sample.variables.device)
        table = blockwise(tabulate, sample, penalty_of(self), prior, problem.resolution, banded, size=block)
        draws = gibbs(table, prior, chains=self.chains, draws=self.draws, warmup=self.warmup, seed=self.seed)

        rows, params = self._rows(problem.pattern), draws.mean((1, 2))
        exact = (least_squares(problem.statistics.gram)[1] <= rows * problem.resolution.square()) & (
            held == (None, None)
        )
        free, at_zero = torch.ones_like(params, dtype=torch.bool), torch.zeros_like(params, dtype=torch.bool)
        at_zero[:, -2:] = exact[:, None]
        for place, value in zip((-2, -1), held, strict=True):
            free[:, place] = ~exact & (value is None)
        unmixed = (free & (diagnostics.r_hat(draws.detach().movedim(-1, 1)) > UNMIXED)).any(-1)
        loglik = blockwise(self._loglik, sample, params, banded, size=block)

        deviations = (draws - params[:, None, None]).flatten(1, 2)
        layout = self.parameters(size - 1)
        moved = deviations @ layout.jacobian(scaling, cost=self.cost).mT
        state = Chains(
            (layout.in_data_units(params, scaling, cost=self.cost)[:, None] + moved).view(draws.shape),
            cross_products(deviations.detach().mT) / (deviations.shape[1] - 1),
        )
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=loglik.masked_fill(exact, torch.inf),
            nobs_effective=rows,
            n_params=torch.full_like(rows, size - 1 + held.count(None)),
            status=torch.where(exact, Status.BOUNDARY, torch.where(unmixed, Status.ITERATION_LIMIT, Status.CONVERGED)),
            iterations=torch.full_like(rows, self.warmup + self.draws, dtype=torch.long),
            state=state,
        )

    def _loglik(self, sample: Sample, params: Tensor, banded: bool) -> Tensor:
        if not banded:
            return self._loglik_terms(sample, params).sum((1, 2))
        panels = BandedPanels.of(sample.residual(params[:, :-2])[:, None], sample.pattern.mask, penalty_of(self))
        squares, log_determinant, _ = panels.tables(*params[:, -2:].square().split(1, -1))
        return -0.5 * (squares.flatten() + log_determinant[:, 0] + LOG_2PI * self._rows(sample.pattern))

    def _loglik_terms(self, sample: Sample, params: Tensor) -> Tensor:
        """[batch, firm, time]. A firm's terms sum to the log density of its rows given the first one or two.

        The residuals are whitened by the symmetric root of their precision, which keeps each term near its period.
        """
        penalty = roughness(sample.pattern.mask, penalty_of(self))
        sigma, omega = params[:, -2:, None, None].unbind(1)
        variance = sigma.square() * penalty.values + omega.square()
        coefficients = penalty.coefficients(sample.residual(params[:, :-2])[:, None])
        whitened = penalty.series(coefficients * (penalty.values.sqrt() * variance.rsqrt())[:, None])[:, 0]
        penalised = penalty.values > 0
        logs = LOG_2PI + variance.log() + (penalty.log_determinant / penalised.sum(-1).clamp_min(1))[..., None]
        return -0.5 * (whitened.square() + ((logs * penalised)[:, :, None] @ penalty.vectors.square())[:, :, 0])

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """The posterior covariance, which also stands for the inverse Hessian in a sandwich (Müller 2013)."""
        sample, solution = standardised(self, observations, estimates.scaling), estimates.solution
        return sandwich(
            self,
            information=lambda: inverse_on(solution.state.cov, solution.free),
            scores=lambda: derivatives.scores(lambda params: self._loglik_terms(sample, params), solution.params),
            free=solution.free,
            pattern=sample.pattern,
        )

    # The effects. Each draw has slopes of its own, so they need the regressors as well as the residual.

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[State]) -> Residuals[State]:
        regressors = observations.pattern.observed(observations.x.movedim(-1, 1)).double()
        at = super().residuals(observations, params, solution)
        return at._replace(regressors=-regressors if self.cost else regressors)

    def predict(self, at: Residuals[Chains]) -> Prediction:
        effect = Effects.of(at, penalty_of(self), drawing=False).mean()
        return against_best(effect, at.pattern, self.trim)

    def interval(self, at: Residuals[Chains], level: float) -> Interval:
        """For effects, posterior quantiles. Those of scores would be too low, since flat priors inflate the best."""
        effects = Effects.of(at, penalty_of(self))
        draws, estimate = partial(effects.draws, self.seed), self.predict(at)
        low, high = outer_quantiles(((drawn, drawn) for drawn in draws()), effects.size, level)
        if at.first_release:
            scores = (relative_log_efficiency(drawn, at.pattern, self.trim) for drawn in draws())
            lower, upper = outer_quantiles(((drawn, drawn) for drawn in scores), effects.size, level)
        else:
            lower, upper = relative_log_limits(
                estimate.effect, Draws(draws, effects.size), at.pattern, self.trim, level
            )
        return Interval(
            map_tensors(torch.minimum, Prediction(low, lower), estimate),
            map_tensors(torch.maximum, Prediction(high, upper), estimate),
        )

    def simulate(self, at: Residuals[Chains], random: Random) -> Tensor:
        effect = at.params["omega"] * random.normal(*at.values.shape)
        for _ in range(self.differences):
            effect = effect.cumsum(-1)
        return effect + at.params["sigma_v"] * random.normal(*at.values.shape)

    def outlook(self, extension: Extension) -> Outlook:
        """At the posterior means, the prior is a random walk or its integral."""
        noise, change = extension.estimates.params[:, -2:, None].square().split(1, 1)
        space = StateSpace(noise, change) if self.differences == 1 else StateSpace(noise, 0 * change, change)
        return Outlook(lambda series, mask: smoothing_errors(series, mask, space))

    def draw_effect(self, at: Residuals[Chains], random: Random) -> Tensor:
        """Given the posterior means, since the bootstrap supplies the parameters' error."""
        means = at.state._replace(draws=at.state.draws.mean((1, 2), keepdim=True))
        effects = Effects.of(at._replace(state=means), penalty_of(self))
        return effects.drawn(slice(1), random.normal(*at.values.shape)[:, None])[:, 0]
