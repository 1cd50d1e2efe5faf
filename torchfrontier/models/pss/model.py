"""The model's options, and its one Newton step from random effects (Kneip and Sickles 2010, §4.5)."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.fit import Fit
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook, around_a_level, noise_variance
from torchfrontier.core.inference.covariance import sandwich
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult
from torchfrontier.core.info import ModelInfo, Note, Wording
from torchfrontier.core.numerics.batching import detach, members_in
from torchfrontier.core.numerics.linalg import inverse_on, matvec
from torchfrontier.core.optimise import derivatives
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement, Step
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Scaling
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.status import Status
from torchfrontier.models.linear.gls import GLS, against_within, swamy_arora
from torchfrontier.models.linear.least_squares import LeastSquaresEstimator, regression_solution
from torchfrontier.models.linear.projection import polynomial_basis
from torchfrontier.models.pss.autocorrelation import PraisWinsten, contrast_loglik, estimate_rho, total_loglik
from torchfrontier.models.pss.density import chosen_bandwidth
from torchfrontier.models.pss.score import WithinAndBetween

_START = GLS(polynomial_basis(0), swamy_arora, intercept=True)
_FEWEST_FIRMS, _FEW_FIRMS = 5, 50
_TOO_FEW = "There are too few firms for the terms that differ among them. Drop terms, or use fe."


class ScoreState(NamedTuple):
    bandwidth: Tensor
    variance: Tensor  # of the noise, at the start
    within: Tensor  # [batch, k + 1, k + 1]: the cross products of the deviations within firms
    inverse: Tensor  # [batch, k, k], of the information at the start


@dataclass(frozen=True, kw_only=True)
class PSS(LeastSquaresEstimator):
    """yᵢₜ = Xᵢₜβ + aᵢ + vᵢₜ, with aᵢ unrelated to X and of any distribution, which a kernel estimates.

    Where the effects are far from normal, the slopes are more precise than those of random effects.

    Parameters
    ----------
    errors : {"independent", "ar1"}
        The noise is "independent" over time, or "ar1" with the coefficient `rho`.
    bandwidth : float, optional
        The standard deviation of the normal kernel, in the response's units. By default the data choose it.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss4")(tfr.Random(0), 1, 100, 6)
    >>> tfr.models.PSS(errors="ar1").fit(tfr.Panel(drawn.y, drawn.x)).param_names
    ['x0', 'x1', 'rho']
    """

    errors: Literal["independent", "ar1"] = "independent"
    bandwidth: Annotated[float, Between(1e-12, 1e12)] | None = None

    name = "pss"

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title="Semiparametric efficient estimator (Park, Sickles and Simar 1998, 2003)",
            benchmark="best_firm",
            trim=self.trim,
            cov_types=("hessian", "cluster"),
            derivatives=2,
            within=False,
            state_type=ScoreState,
            wording=Wording(singular=_TOO_FEW, concepts={"rho": "autocorrelation of the noise"}),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(False, k, (Parameter("rho", "ratio"),) if self.errors == "ar1" else ())

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        return [
            Requirement(
                pattern.firms >= _FEWEST_FIRMS,
                f"The density of the effects takes at least {_FEWEST_FIRMS} firms. Add firms, or use fe.",
            ),
            Requirement(
                pattern.nobs - pattern.firms > self.parameters(k).size,
                f"There are too few rows: each firm's effect uses one, and more than {self.parameters(k).size} must "
                "remain for the parameters and the noise. Add periods, or drop terms.",
            ),
            Requirement(
                (pattern.counts > 2).any(-1) | (self.errors != "ar1"),
                "Only firms with three or more periods show the noise's autocorrelation. Add periods, or use "
                "errors='independent'.",
            ),
        ]

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return members_in("block", x) if step == "estimate" else super().block_size(step, x)

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        return _START.statistics(observations, cost=self.cost)

    def estimate(self, problem: Problem) -> Solution[ScoreState]:
        start, pattern = _START.estimate(problem), problem.pattern
        sample, beta = standardised(self, problem.observations, problem.scaling), start.params[:, 1:]
        rho, status = torch.zeros_like(pattern.nobs), torch.zeros_like(start.status)
        if self.errors == "ar1":
            assert start.noise is not None
            wanted = problem.usable & (start.status < Status.SINGULAR) & (start.noise > 0)
            rho, status = estimate_rho(sample.residual(beta), pattern, wanted)
        transform = PraisWinsten.of(rho, pattern)
        data = WithinAndBetween.of(sample, transform)

        variance = data.squares(beta) / (pattern.nobs - pattern.firms - beta.shape[-1])
        variance = torch.maximum(variance, problem.resolution.square())
        if self.bandwidth is None:
            bandwidth = chosen_bandwidth(data.mean_residuals(beta), data.present, variance * data.average(data.share))
        else:
            bandwidth = self.bandwidth / problem.scaling.scale
        scores, information = data.efficient_score(beta, variance, bandwidth)
        inverse = inverse_on(information, torch.ones_like(beta, dtype=torch.bool))
        beta = beta + matvec(inverse, scores.sum(1))

        params = torch.cat([beta, rho[:, None]], -1) if self.errors == "ar1" else beta
        solution = regression_solution(params, data.squares(beta), pattern.firms, problem)
        free = solution.free.clone()
        free[:, beta.shape[-1] :] &= (status != Status.BOUNDARY)[:, None]
        singular = (start.status == Status.SINGULAR) | ~beta.isfinite().all(-1)
        return solution._replace(
            free=free,
            loglik=solution.loglik - 0.5 * (transform.log_determinant * data.present).sum(-1),
            status=torch.maximum(solution.status, status).masked_fill(singular, Status.SINGULAR),
            residual_dof=pattern.firms - 1,
            state=detach(ScoreState(bandwidth, variance, data.products.sum(1), inverse)),
        )

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        sample, solution = standardised(self, observations, estimates.scaling), estimates.solution
        pattern, k, state = sample.pattern, observations.x.shape[-1], solution.state
        beta, rho = solution.params[:, :k], solution.params[:, k:]
        data = WithinAndBetween.of(sample, PraisWinsten.of(rho.sum(-1), pattern))
        scores, information = data.efficient_score(beta, state.variance, state.bandwidth, discounted=True)
        if self.errors == "ar1":  # whose score is uncorrelated with the slopes'
            given = sample.residual(beta), pattern
            scores = torch.cat([scores, derivatives.scores(lambda point: contrast_loglik(point, given), rho)], -1)
            information = torch.nn.functional.pad(information, (0, 1, 0, 1))
            information[:, k:, k:] = -derivatives.hessian(total_loglik, rho, given)
        cov = sandwich(self, lambda: information, lambda: scores[:, :, None], solution.free, pattern)
        assert solution.noise is not None
        return cov.masked_fill((solution.noise == 0)[:, None, None], 0.0)

    def predict(self, at: Residuals[Any]) -> Prediction:
        return against_best(_transform(at).split(at.values[:, None])[0].mT, at.pattern, self.trim)

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        effect = self.predict(at).effect
        error = at.params["sigma_v"] * _transform(at).precision.clamp_min(1).rsqrt()[..., None]
        return effect + error * random.normal(*effect.shape)

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        """Firms draw among the estimated effects, which first lose the variance that noise gave them."""
        effect, sigma, present = self.predict(at).effect, at.params["sigma_v"], at.pattern.counts[..., None] > 0
        firms = at.pattern.firms[:, None, None]
        mean = effect.sum(1, keepdim=True) / firms
        blur = sigma.square() * (present / _transform(at).precision.clamp_min(1)[..., None]).sum(1, keepdim=True)
        kept = (1 - blur / ((effect - mean) * present).square().sum(1, keepdim=True)).nan_to_num(0.0).clamp_min(0)
        drawn = (~present).byte().argsort(dim=1, stable=True).gather(1, (random.uniform(*effect.shape) * firms).long())
        noise, rho = random.normal(*at.values.shape), _rho(at)[:, None]
        for t in range(1, noise.shape[-1]):
            noise[..., t] = rho * noise[..., t - 1] + (1 - rho.square()).sqrt() * noise[..., t]
        return at.pattern.observed(mean + kept.sqrt() * (effect.gather(1, drawn) - mean) + sigma * noise)

    def outlook(self, extension: Extension) -> Outlook:
        rho = _rho(extension.residuals(self, extension.fitted))
        time = torch.arange(len(extension.present), device=rho.device)
        return Outlook(around_a_level(noise_variance(extension.estimates) * rho ** (time[:, None] - time).abs()))

    def tests(self) -> dict[str, Hypothesis]:
        return {"hausman": Hypothesis("Hausman test", "the effects are unrelated to the regressors", _hausman)}

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        if fit.panel.mask[member].any(-1).sum() >= _FEW_FIRMS:
            return []
        return [Note(f"With under {_FEW_FIRMS} firms 95% intervals can cover only 85%. Compare with model='re'.")]


def _rho(at: Residuals[Any]) -> Tensor:
    return at.params["rho"][:, 0, 0] if "rho" in at.params else at.values.new_zeros(len(at.values))


def _transform(at: Residuals[Any]) -> PraisWinsten:
    return PraisWinsten.of(_rho(at), at.pattern)


def _hausman(fit: Fit) -> TestResult:
    state, beta = fit.solution.state, fit.solution.params[:, : fit.layout.k]
    return against_within(state.within, beta, state.inverse / state.variance[:, None, None], state.variance, fit)
