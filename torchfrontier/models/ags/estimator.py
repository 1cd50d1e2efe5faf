"""The model's options, and its place among the shared steps of a fit."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core import derivatives
from torchfrontier.core.batching import Unit, blockwise, fitting
from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError, count
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.hypotheses import Hypothesis
from torchfrontier.core.linalg import cross_products, least_squares
from torchfrontier.core.model import Requirement
from torchfrontier.core.options import Between
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Observations, Prediction, Problem, Solution
from torchfrontier.core.relative import relative_log_efficiency
from torchfrontier.core.sample import Sample, Scaling
from torchfrontier.core.scanning import Scan
from torchfrontier.core.status import Status
from torchfrontier.core.terms import Covariates
from torchfrontier.models.ags.equation import Equation, Form
from torchfrontier.models.ags.fit import AGSFit
from torchfrontier.models.ags.gmm import TwoStep
from torchfrontier.models.ags.hypotheses import hypotheses
from torchfrontier.models.ags.instruments import Instruments
from torchfrontier.models.ags.method import Linearised, State
from torchfrontier.models.ags.nlgls import IteratedGLS
from torchfrontier.models.ags.path import Path
from torchfrontier.models.two_way import period_totals, time_root

MOST_SPEEDS = 1000
GMM_OPTIONS = ("instruments", "instrument_lags", "output_lag", "bandwidth")


@dataclass(frozen=True, kw_only=True)
class AGS(Estimator):
    """yᵢₜ = Xᵢₜβ + β₀ + γt + vᵢₜ − uᵢₜ, where uᵢₜ moves to the firm's long-run level at the speed ρ.

    method: "gmm" for a stochastic frontier, or "nlgls" for a deterministic one, which has no vᵢₜ.
    speed: one that is "common" to all firms, or one for each "firm". `rho` is then their mean.
    time_effects: a linear "trend", or "dummies".
    instruments: "gmm1" has X and its lags, firm dummies, the time terms and lagged output; "gmm2" crosses t and lagged
        output with the firm dummies. The default is the first for one speed and the second for one a firm. A formula
        puts its variables in the place of X in the default.
    instrument_lags: X, or the formula's variables, are instruments at the lags from 0 to this.
    output_lag: the lag of output that is an instrument, or None.
    bandwidth: the lags in the Newey–West estimate of the moments' covariance.
    max_iterations: the most steps that the optimiser tries from each start.
    """

    method: Literal["gmm", "nlgls"] = "gmm"
    speed: Literal["common", "firm"] = "common"
    time_effects: Literal["trend", "dummies"] = "trend"
    instruments: Literal["gmm1", "gmm2"] | Covariates | None = None
    instrument_lags: Annotated[int, Between(0, 20)] = 2
    output_lag: Annotated[int, Between(2, 20)] | None = 2
    bandwidth: Annotated[int, Between(0, 1000)] = 1
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    name = "ags"
    _title = "Dynamic frontier with partial adjustment (Ahn, Good and Sickles 2000)"
    _fit_type = AGSFit
    _effects_name = "firm and time effects"
    _cov_types = ("hessian", "robust", "cluster", "newey_west")
    _trim = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in GMM_OPTIONS:
            if self.method == "nlgls" and getattr(self, option) != getattr(AGS, option):
                raise SpecificationError(f"{option} belongs to method='gmm'. Leave it out, or change the method.")
        if self.speed == "firm" and (self.instruments == "gmm1" or self.output_lag is None):
            raise SpecificationError(
                "A firm's own speed needs its own lagged output as an instrument. Use instruments='gmm2' with an "
                "output_lag, or speed='common'."
            )
        if self.speed == "firm" and self.cov_type == "cluster":
            raise SpecificationError(
                "Clustering by firm cannot measure the error of a firm's own speed. Use cov_type='newey_west'."
            )

    @property
    def _optimises(self) -> Literal["likelihood", "squares"] | None:
        return "likelihood" if self.method == "nlgls" else None

    def _concept(self, name: str) -> str:
        return "speed of adjustment" if name == "rho" else ""

    @property
    def _method(self) -> TwoStep | IteratedGLS:
        if self.method == "nlgls":
            return IteratedGLS(self.max_iterations)
        crossed = self.instruments == "gmm2" or self.speed == "firm"
        return TwoStep(
            Instruments(self.instrument_lags, self.output_lag, crossed, crossed), self.bandwidth, self.max_iterations
        )

    @property
    def _form(self) -> Form:
        lags = 1 if self.method == "nlgls" else max(1, self.instrument_lags, self.output_lag or 0)
        return Form(lags, self.time_effects == "dummies", self.speed == "firm")

    def _parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("trend", "location"),) * (self.time_effects == "trend") + (Parameter("rho", "ratio"),)

    def _absorbed(self) -> str:
        if self.time_effects == "dummies":
            return "changes alike in all firms, if at all, and the model has time dummies"
        return "changes only in step with time, if at all, and the model has a trend"

    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        form, rows = self._form, self._form.rows(coverage)
        time_terms = rows.pattern.any(1).sum(-1) - 1 if form.dummies else 1
        parameters = k + time_terms + rows.firms + (rows.firms if form.firm_speeds else 1)
        several = f" and has {form.fewest_rows} such rows" * form.firm_speeds
        return [
            Requirement(
                rows.nobs > parameters,
                "There are too few rows: a row counts only if its firm is observed in the "
                f"{count(form.lags, 'period')} before it{several}, and more must remain than the slopes, time terms, "
                "speeds and firm constants together. Add periods, or drop terms.",
            )
        ]

    def _scan(self, sample: Sample) -> Scan:
        within, totals = period_totals(sample.variables, sample.coverage)
        return Scan(cross_products(within), totals)

    def _scan_all(self, y: Tensor, x: Tensor, coverage: Coverage) -> tuple[Scan, Scaling]:
        """What the time terms explain is known only once all firms have been seen."""
        (gram, totals, _), scaling = super()._scan_all(y, x, coverage)
        assert totals is not None
        explained = totals @ time_root(coverage, dummies=self._form.dummies).mT
        return Scan(gram - explained @ explained.mT), scaling

    def _estimate(self, observations: Observations) -> Estimates:
        if self.speed == "firm" and observations.y.shape[1] > MOST_SPEEDS:
            raise SpecificationError(
                f"speed='firm' is for at most {MOST_SPEEDS:,} firms, and there are {observations.y.shape[1]:,}. Use "
                "speed='common', within groups of like firms if need be."
            )
        estimates = super()._estimate(observations)
        return estimates._replace(nobs=estimates.solution.density_rows)

    def _solve(self, problem: Problem) -> Solution:
        return blockwise(self._solve_some, problem, size=self._members("recursion", problem.observations.x))

    def _solve_some(self, problem: Problem) -> Solution:
        equation, coverage = self._equation(problem.observations, problem.scaling), problem.coverage
        free, rows = equation.free(), equation.rows
        # Without any deviation from the long run, nothing shows a speed. It is held at 1, which is the static model.
        static = least_squares(problem.data.gram.detach())[1] <= coverage.nobs * problem.resolution.square()
        free[:, equation.speeds] &= ~static[:, None]
        optimum = self._method.solve(equation, free, problem.usable, problem.resolution)

        theta = optimum.theta
        mean = equation.level(theta, coverage)
        levels = torch.where(rows.counts > 0, equation.long_run(theta, optimum.constants), mean)
        params = self._reported(equation, theta, free)
        estimated = torch.ones_like(params, dtype=torch.bool)
        estimated[:, -1] = ~static
        state = {
            **optimum.state,
            "theta": theta.detach(),
            "free": free,
            "exact": optimum.exact,
            "levels": levels.detach(),
            "present": coverage.counts > 0,
            "above_mean": (levels - mean) * problem.scaling.scale[:, None],
        }
        return Solution(
            params=params,
            at_zero=torch.zeros_like(estimated),
            free=estimated,
            loglik=optimum.loglik,
            density_rows=rows.nobs,
            n_params=free.sum(-1) + rows.firms + optimum.variances,
            status=optimum.status.masked_fill(optimum.exact & (optimum.status != Status.SINGULAR), Status.BOUNDARY),
            iterations=optimum.iterations,
            state=state,
        )

    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        effect = Path.of(residual, coverage, own, cost=self.cost).mean + own["above_mean"][..., None]
        return Prediction(effect, relative_log_efficiency(effect, coverage, 0.0))

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """A resample's state belongs to other firms, so levels come from the parameters and the residuals alone."""
        return Path.of(residual, coverage, own, cost=self.cost).draw_levels(own["rho"], random)

    def _errors(self, observations: Observations, estimates: Estimates) -> Tensor:
        def block(observations: Observations, scaling: Scaling, state: State) -> Tensor:
            equation = self._equation(observations, scaling)
            cov = self._theta_covariance(equation, self._method.linearise(equation, state), state)
            by_theta = derivatives.scores(lambda theta: self._reported(equation, theta, state["free"]), state["theta"])
            jacobian = self._layout(equation.k).jacobian(scaling, cost=self.cost) @ by_theta
            return jacobian @ cov @ jacobian.mT

        size = self._members("block", observations.x)
        return blockwise(block, observations, estimates.scaling, estimates.solution.state, size=size)

    def _explain_divergence(self, own: dict[str, float]) -> str:
        if self.method == "gmm":
            return (
                "In a step of GMM the firms' speeds shrink to 0 as the trend grows, so the series show no return to a "
                "common path. Check for a unit root with unit_root_test, or use speed='common'."
            )
        return "The equation can fit one firm exactly, which then takes all the weight. Drop it, or use method='gmm'."

    def _explain_singularity(self) -> str:
        terms = "some term varies only in periods that serve as lags. Drop it"
        if self.method == "nlgls":
            return f"The dynamic equation does not determine all of the parameters: {terms}."
        return (
            "The moments do not determine the parameters. There may be fewer instruments than parameters (add "
            "instruments, or raise instrument_lags), or more instruments than the rows can weigh (lower "
            f"instrument_lags, or use 'gmm1'). Otherwise {terms}."
        )

    def _tests(self) -> dict[str, Hypothesis]:
        return super()._tests() | hypotheses(self._method, firm_speeds=self.speed == "firm")

    def _equation(self, observations: Observations, scaling: Scaling) -> Equation:
        y, x, z, coverage = observations
        variables = scaling.whitening(cost=self.cost).apply(y, x, coverage).variables
        direction = torch.nn.functional.normalize(scaling.factor[:, -1:], dim=-1, eps=0.0)
        output = (direction @ variables.flatten(2)).view_as(variables[:, :1])
        covariates = None
        if self.instruments not in (None, "gmm1", "gmm2"):
            values, nobs = self._columns("z").values(z, coverage), coverage.nobs[:, None, None, None]
            values = coverage.observed(values - values.detach().sum((2, 3), keepdim=True) / nobs)
            spread = (values.detach().square().sum((2, 3), keepdim=True) / nobs).sqrt()
            covariates = values / spread.masked_fill(spread == 0, 1.0)
        return Equation.of(self._form, variables, output, covariates, coverage)

    def _members(self, unit: Unit, x: Tensor) -> int:
        """How many members make up a unit of work, counting time dummies and the matrices of firms' speeds."""
        _, firms, periods, k = x.shape
        columns = k + (periods if self.time_effects == "dummies" else 1) + 1
        return fitting(unit, firms * (periods * columns + 10 * firms * (self.speed == "firm")), x.device)

    def _reported(self, equation: Equation, theta: Tensor, free: Tensor) -> Tensor:
        """β, γ in the sign of the data, and the mean speed."""
        speeds, counted = theta[:, equation.speeds], free[:, equation.speeds]
        rho = 1 + ((speeds - 1) * counted).sum(-1, keepdim=True) / counted.sum(-1, keepdim=True).clamp_min(1)
        trend = [] if equation.form.dummies else [equation.trend(theta) * (-1 if self.cost else 1)]
        return torch.cat([theta[:, : equation.k], *trend, rho], 1)

    def _theta_covariance(self, equation: Equation, linearised: Linearised, state: State) -> Tensor:
        cov = self._sandwich(lambda: linearised.information, linearised.scores, state["free"], equation.rows)
        return cov.masked_fill(state["exact"][:, None, None], 0.0)
