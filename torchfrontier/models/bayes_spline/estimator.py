"""The estimator: posterior means from the sampler, and intervals from draws of the effects."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import blockwise, fitting, map_tensors
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.linalg import cross_products, inverse_on, least_squares
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between, Seed
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.quantiles import Draws, outer_quantiles
from torchfrontier.core.random import Random
from torchfrontier.core.records import FIRST_RELEASE, Estimates, Interval, Observations, Prediction, Problem, Solution
from torchfrontier.core.relative import Trim, relative_log_efficiency, relative_log_limits
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan
from torchfrontier.core.special import LOG_2PI
from torchfrontier.core.status import Status
from torchfrontier.likelihoods.roughness import Penalty, roughness
from torchfrontier.models.bayes_spline import diagnostics
from torchfrontier.models.bayes_spline.effects import Effects
from torchfrontier.models.bayes_spline.fit import SampledFit
from torchfrontier.models.bayes_spline.posterior import Prior, gibbs, tabulate
from torchfrontier.models.least_squares import orthonormal, project

UNMIXED = 1.05
"""The R-hat beyond which a fit has not converged."""

_Spread = Annotated[float, Between(1e-100, 1e100)]


@dataclass(frozen=True, kw_only=True)
class BayesSpline(Estimator):
    """yᵢₜ = Xᵢₜβ + γᵢₜ + vᵢₜ, where the differences of each firm's γ are N(0, ω²) a priori (eqs. 14 and 15).

    differences: 1, for effects that wander, or 2, for effects whose slope wanders.
    sigma_v, omega: a value at which to hold the spread. Otherwise its prior is flat.
    chains: how many there are.
    draws: how many each chain keeps.
    warmup: how many it discards first.
    seed: fixes the draws.
    trim: the share of each period's effects, at each end, that is pulled in before scoring.
    """

    differences: Annotated[int, Between(1, 2)] = 1
    sigma_v: _Spread | None = None
    omega: _Spread | None = None
    chains: Annotated[int, Between(1, 1000)] = 8
    draws: Annotated[int, Between(8, 1_000_000)] = 250
    warmup: Annotated[int, Between(1, 1_000_000)] = 25
    seed: Seed = 0
    trim: Trim = 0.0

    name = "bayes_spline"
    _title = "Bayesian smooth effects (Kneip and Sickles 2010)"
    _fit_type = SampledFit
    _gives_intervals = True
    _simulates = True

    @property
    def _penalty(self) -> Penalty:
        return "first_differences" if self.differences == 1 else "second_differences"

    def _parameters(self) -> tuple[Parameter, ...]:
        shape = "constant" if self.differences == 1 else "straight lines"
        return (
            Parameter("sigma_v", "spread", at_zero="the model fits the data exactly."),
            Parameter("omega", "spread", at_zero=f"the effects are {shape}."),
        )

    def _absorbed(self) -> str:
        return super()._absorbed() if self.differences == 1 else "is constant, or a straight line, within every firm"

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        periods = self.differences + (2 if self.sigma_v is None and self.omega is None else 1)
        return [
            Requirement(
                coverage.counts.amax(-1) >= periods,
                f"No firm is observed in {periods} or more periods, so noise cannot be told from change in "
                "efficiency. Add periods, or use fe.",
            ),
            Requirement(
                self._rows(coverage) >= k + 5,
                f"There are too few rows: each firm's effect uses {self.differences}, and {k + 5} must remain for the "
                "posterior to have a variance. Add data or drop terms.",
            ),
        ]

    def _rows(self, coverage: Coverage) -> Tensor:
        return (coverage.counts - self.differences).clamp_min(0).sum(-1)

    def _scan(self, sample: Sample) -> Scan:
        variables, coverage = sample.variables, sample.coverage
        free = orthonormal((coverage.time**power for power in range(self.differences)), coverage.pattern)
        return Scan(cross_products(variables - project(variables, free)), series=variables.mT)

    def _solve(self, problem: Problem) -> Solution:
        assert problem.data.series is not None
        sample, scaling = Sample(problem.data.series.mT, problem.coverage), problem.scaling
        held = (self.sigma_v, self.omega)
        prior = Prior(*(None if value is None else value / scaling.scale[:, None] for value in held))
        _, size, firms, periods = sample.variables.shape
        numbers = periods * (firms * size + periods * sample.coverage.pattern.shape[1])
        block = fitting("block", numbers, sample.variables.device)
        table = blockwise(tabulate, sample, self._penalty, prior, problem.resolution, size=block)
        draws = gibbs(table, prior, chains=self.chains, draws=self.draws, warmup=self.warmup, seed=self.seed)

        rows, params = self._rows(problem.coverage), draws.mean((1, 2))
        exact = (least_squares(problem.data.gram)[1] <= rows * problem.resolution.square()) & (held == (None, None))
        free, at_zero = torch.ones_like(params, dtype=torch.bool), torch.zeros_like(params, dtype=torch.bool)
        at_zero[:, -2:] = exact[:, None]
        for place, value in zip((-2, -1), held, strict=True):
            free[:, place] = ~exact & (value is None)
        unmixed = (free & (diagnostics.r_hat(draws.detach().movedim(-1, 1)) > UNMIXED)).any(-1)
        loglik = blockwise(lambda *part: self._loglik_terms(*part).sum((1, 2)), sample, params, size=block)

        deviations = (draws - params[:, None, None]).flatten(1, 2)
        layout = self._layout(size - 1)
        moved = deviations @ layout.jacobian(scaling, cost=self.cost).mT
        state = {
            "draws": (layout.in_data_units(params, scaling, cost=self.cost)[:, None] + moved).view(draws.shape),
            "cov": cross_products(deviations.detach().mT) / (deviations.shape[1] - 1),
        }
        return Solution(
            params=params,
            at_zero=at_zero,
            free=free,
            loglik=loglik.masked_fill(exact, torch.inf),
            density_rows=rows,
            n_params=torch.full_like(rows, size - 1 + held.count(None)),
            status=torch.where(exact, Status.BOUNDARY, torch.where(unmixed, Status.ITERATION_LIMIT, Status.CONVERGED)),
            iterations=torch.full_like(rows, self.warmup + self.draws, dtype=torch.long),
            state=state,
        )

    def _loglik_terms(self, sample: Sample, params: Tensor) -> Tensor:
        """[batch, firm, time]. A firm's terms sum to the log density of its rows given the first one or two.

        The residuals are whitened by the symmetric root of their precision, which keeps each term near its period.
        """
        penalty = roughness(sample.coverage.pattern, self._penalty)
        sigma, omega = params[:, -2:, None, None].unbind(1)
        variance = sigma.square() * penalty.values + omega.square()
        coefficients = penalty.coefficients(sample.residual(params[:, :-2])[:, None])
        whitened = penalty.series(coefficients * (penalty.values.sqrt() * variance.rsqrt())[:, None])[:, 0]
        penalised = penalty.values > 0
        logs = LOG_2PI + variance.log() + (penalty.log_determinant / penalised.sum(-1).clamp_min(1))[..., None]
        return -0.5 * (whitened.square() + ((logs * penalised)[:, :, None] @ penalty.vectors.square())[:, :, 0])

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """The posterior covariance, which also stands for the inverse Hessian in a sandwich (Müller 2013)."""
        return self._sandwich(
            information=lambda: inverse_on(solution.state["cov"], solution.free),
            scores=lambda: derivatives.scores(lambda params: self._loglik_terms(sample, params), solution.params),
            free=solution.free,
            coverage=sample.coverage,
        )

    # The effects. Each draw has slopes of its own, so they need the regressors as well as the residual.

    def _residual(
        self, observations: Observations, params: Tensor, state: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        residual, own = super()._residual(observations, params, state)
        regressors = observations.coverage.observed(observations.x.movedim(-1, 1)).double()
        return residual, own | {"regressors": -regressors if self.cost else regressors}

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        effect = Effects.of(residual, coverage, own, self._penalty).mean()
        return Prediction(effect, relative_log_efficiency(effect, coverage, self.trim))

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        """For effects, posterior quantiles. Those of scores would be too low, since flat priors inflate the best."""
        effects = Effects.of(residual, coverage, own, self._penalty)
        draws, estimate = partial(effects.draws, self.seed), self._predict(residual, coverage, own)
        low, high = outer_quantiles(((drawn, drawn) for drawn in draws()), effects.size, level)
        if FIRST_RELEASE in own:
            scores = (relative_log_efficiency(drawn, coverage, self.trim) for drawn in draws())
            lower, upper = outer_quantiles(((drawn, drawn) for drawn in scores), effects.size, level)
        else:
            lower, upper = relative_log_limits(estimate.effect, Draws(draws, effects.size), coverage, self.trim, level)
        return Interval(
            map_tensors(torch.minimum, Prediction(low, lower), estimate),
            map_tensors(torch.maximum, Prediction(high, upper), estimate),
        )

    def _share_best(self, observations: Observations, estimates: Estimates) -> Tensor:
        coverage = observations.coverage
        residual, own = self._residual(observations, estimates.params, estimates.solution.state)
        effects, wins = Effects.of(residual, coverage, own, self._penalty), torch.zeros_like(residual)
        for drawn in effects.draws(self.seed):
            best = coverage.observed(drawn, -torch.inf).argmax(2)
            wins.scatter_add_(1, best, torch.ones_like(best, dtype=wins.dtype))
        return wins / effects.size

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        effect = own["omega"] * random.normal(*residual.shape)
        for _ in range(self.differences):
            effect = effect.cumsum(-1)
        return effect + own["sigma_v"] * random.normal(*residual.shape)

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """Given the posterior means, since the bootstrap supplies the parameters' error."""
        means = own | {"draws": own["draws"].mean((1, 2), keepdim=True)}
        effects = Effects.of(residual, coverage, means, self._penalty)
        return effects.drawn(slice(1), random.normal(*residual.shape)[:, None])[:, 0]
