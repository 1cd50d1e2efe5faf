"""Mundlak's (1978) terms where the effects absorb whatever is constant in a firm.

    yᵢₜ = Xᵢₜβ + mᵢγ + aᵢₜ + vᵢₜ

Nothing within firms tells of γ. So the plain model is fitted, γ comes from regressing the firms' effects on m, and the
plain model is then fitted to y − mγ. Its scores are net of m, and all else that it offers holds as it is.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core import driver
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit, Frontier
from torchfrontier.core.forecasting.extension import Carries, Extension
from torchfrontier.core.forecasting.normal import Outlook, outlook_of
from torchfrontier.core.inference.covariance import transformed
from torchfrontier.core.inference.hypotheses import Hypothesis, TestResult
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import ModelInfo, absorbs_levels
from torchfrontier.core.numerics.batching import inserted, map_tensors
from torchfrontier.core.numerics.linalg import cholesky, cross_products, identity_like, least_squares
from torchfrontier.core.numerics.within import firm_means, period_effects
from torchfrontier.core.panel import Panel, observations_of, tensors_of
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import (
    DrawsEffects,
    HasIntervals,
    HasSigmaLimits,
    HasTests,
    Model,
    Requirement,
    Simulates,
    Step,
    has_intervals,
    simulates,
)
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.models.linear.least_squares import regression_covariance

_TOO_FEW = "There must be more firms than terms in correlated, with two to spare. Name fewer terms."


class NetState(NamedTuple):
    plain: Estimates  # of the plain model, on y − mγ


@dataclass(frozen=True, kw_only=True)
class Correlated(Estimator):
    """The last `means` columns of x are constant within firms."""

    plain: Estimator
    means: int

    @staticmethod
    def of(plain: Estimator, means: int) -> Estimator:
        """A model that leaves differences between firms to its slopes needs no second step."""
        if not (means and absorbs_levels(plain.info)):
            return plain
        if plain.info.benchmark == "frontier":
            raise SpecificationError(
                f"The constants of {plain.name} already keep firms' means out of the scores. Leave correlated out."
            )
        shared: dict[str, Any] = {field.name: getattr(plain, field.name) for field in fields(Model)}
        return Correlated(plain=plain, means=means, **shared)

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.plain.name)

    @property
    def info(self) -> ModelInfo:
        return replace(
            self.plain.info,
            derivatives=1,
            intervals=has_intervals(self.plain),
            simulates=simulates(self.plain),
            standardised=False,
            fit_type=CorrelatedFit,
            state_type=NetState,
        )

    def parameters(self, k: int) -> Layout:
        return Layout(False, k, self.plain.parameters(k - self.means).declared)

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        enough = Requirement((pattern.counts > 0).sum(-1) > self.means + 1, _TOO_FEW)
        return [*self.plain.requirements(pattern, k - self.means), enough]

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        return self.plain.block_size(step, x[..., : -self.means], complete=complete)

    def estimate(self, problem: Problem) -> Solution[NetState]:
        observations = problem.observations
        plain_data = observations._replace(x=observations.x[..., : -self.means])
        first = driver.estimate(self.plain, plain_data)
        design, effects, _ = self._between(plain_data, first, observations)
        gamma = least_squares(cross_products(observations.pattern.weighted(torch.cat([design, effects], 1), 0.5)))[0]
        gamma = torch.where(problem.usable[:, None], gamma[:, 1:].nan_to_num(0.0), 0.0)
        plain, k = driver.estimate(self.plain, self.net(observations, gamma)), observations.x.shape[-1] - self.means
        solution = plain.solution
        return solution._replace(
            params=inserted(plain.params, k, gamma),
            at_zero=inserted(solution.at_zero, k, torch.zeros_like(gamma, dtype=torch.bool)),
            free=inserted(solution.free, k, torch.ones_like(gamma, dtype=torch.bool)),
            loglik=plain.loglik,
            noise=None if plain.noise is None else plain.noise / problem.scaling.scale,
            state=NetState(plain._replace(solution=solution._replace(restart=None))),
            restart=None,
        )

    def _between(self, plain: Observations, estimates: Estimates, whole: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """By firm, as [batch, column, firm, 1]: 1 and m; the mean effect; and the mean regressors, which move that.

        A firm's mean is net of the periods in which it is seen, or late entrants would carry the common trend.
        """
        pattern, at = whole.pattern, self.plain.residuals(plain, estimates.params.nan_to_num(1.0), estimates.solution)
        effect = self.plain.predict(at).effect * (-1 if self.cost else 1)
        x = pattern.observed(whole.x.double().movedim(-1, 1))
        series = torch.cat([pattern.observed(effect.expand_as(at.values))[:, None], x[:, : -self.means]], 1)
        if effect.shape[-1] > 1 and not pattern.complete:
            series = pattern.observed(series - period_effects(series, pattern)[:, :, None])
        means, present = firm_means(x[:, -self.means :], pattern), (pattern.counts > 0).double()[:, None, :, None]
        centre = means.sum(2, keepdim=True) / present.sum(2, keepdim=True)
        series = firm_means(series, pattern)
        return torch.cat([present, (means - centre) * present], 1), series[:, :1], series[:, 1:]

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """γ has the error of a regression between firms, and that of the slopes, which moves every firm's effect."""
        (plain, inner), pattern = self.apart(observations, estimates), observations.pattern
        k, cov = plain.x.shape[-1], driver.covariance(self.plain, plain, inner).nan_to_num(0.0)
        design, effects, regressors = self._between(plain, inner, observations)
        counted = pattern.weighted(design).flatten(2)
        weights = torch.cholesky_solve(counted, cholesky(counted @ design.flatten(2).mT)[0])
        residual = effects - ((weights @ effects[:, 0]).mT @ design.flatten(2))[..., None]
        firms = pattern._replace(mask=design[:, 0] > 0, counts=design[:, 0, :, 0], complete=False)
        dof = firms.nobs - self.means - 1
        noise = (firms.total(residual[:, 0].square()) / dof).sqrt()
        between = regression_covariance(self, design, residual[:, 0], firms, noise, dof)[:, 1:, 1:]
        moved = pad(-weights[:, 1:] @ regressors[..., 0].mT, (0, cov.shape[-1] - k))
        whole = transformed(cov, inserted(identity_like(cov).expand_as(cov), k, moved))
        whole[:, k : k + self.means, k : k + self.means] += between
        return whole

    # The rest is the plain model's.

    def net(self, observations: Observations, gamma: Tensor) -> Observations:
        y, x, z, pattern = observations
        means = torch.where(pattern.mask[..., None], x[..., -self.means :], 0.0)
        return Observations(y - (means * gamma.to(y.dtype)[:, None, None]).sum(-1), x[..., : -self.means], z, pattern)

    def apart(self, observations: Observations, estimates: Estimates) -> tuple[Observations, Estimates]:
        """The plain model's data and estimates."""
        k = observations.x.shape[-1]
        return self.net(
            observations, estimates.params[:, k - self.means : k].nan_to_num(0.0)
        ), estimates.solution.state.plain

    def without(self, values: Tensor, k: int) -> Tensor:
        """[batch, p, ...] less γ's places."""
        return torch.cat([values[:, : k - self.means], values[:, k:]], 1)

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[Any]) -> Residuals[Any]:
        k = observations.x.shape[-1]
        net = self.net(observations, params[:, k - self.means : k])
        return self.plain.residuals(net, self.without(params, k), solution.state.plain.solution)

    def predict(self, at: Residuals[Any]) -> Prediction:
        return self.plain.predict(at)

    def interval(self, at: Residuals[Any], level: float) -> Interval:
        return cast(HasIntervals, self.plain).interval(at, level)

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        return cast(Simulates, self.plain).simulate(at, random)

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        return self.plain.draw_effect(at, random) if isinstance(self.plain, DrawsEffects) else self.predict(at).effect

    def tests(self) -> dict[str, Hypothesis]:
        def of_plain(name: str, fit: Any) -> TestResult:
            result: TestResult = fit.plain.tests[name]
            return result

        own = self.plain.tests() if isinstance(self.plain, HasTests) else {}
        return {name: test._replace(compute=partial(of_plain, name)) for name, test in own.items()}

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        if not isinstance(self.plain, HasSigmaLimits):
            return SigmaLimits.unknown(wanted.sides)
        k = observations.x.shape[-1]
        wanted = map_tensors(lambda values: self.without(values, k), wanted)
        limits = self.plain.sigma_limits(*self.apart(observations, estimates), wanted)
        gamma = estimates.params[:, None, None, k - self.means : k].expand(*limits.params.shape[:3], -1)
        limits = limits._replace(params=inserted(limits.params, k - self.means, gamma, -1))
        return map_tensors(
            lambda part: inserted(
                part, k - self.means, part.new_full((len(part), self.means, *part.shape[2:]), torch.nan)
            ),
            limits,
        )

    def _plain_extension(self, extension: Extension) -> Extension:
        fitted, estimates = self.apart(extension.fitted, extension.estimates)
        return Extension(estimates, fitted, self.apart(extension.wider, extension.estimates)[0], extension.before)

    def carried(self, extension: Extension) -> Extension:
        if not isinstance(self.plain, Carries):
            return extension
        plain, estimates = self.plain.carried(self._plain_extension(extension)), extension.estimates
        return extension._replace(
            estimates=estimates._replace(solution=estimates.solution._replace(state=NetState(plain.estimates))),
            fitted=extension.fitted._replace(pattern=plain.fitted.pattern),
            wider=extension.wider._replace(pattern=plain.wider.pattern),
        )

    def outlook(self, extension: Extension) -> Outlook:
        return outlook_of(self.plain, self._plain_extension(extension))


class CorrelatedFit(Fit):
    estimator: Correlated

    @cached_property
    def plain(self) -> Fit:
        """The plain model's, on y − mγ."""
        model, tensors = self.estimator, tensors_of(self.panel)
        (y, x, *_), estimates = model.apart(observations_of(tensors), self.estimates)
        panel = Panel(**tensors | {"y": y, "x": x})
        return (model.plain.info.fit_type or Fit)(model.plain, panel, estimates, self.effect, self.efficiency)

    @property
    def frontier(self) -> Frontier:
        (slopes, origin, time_effect), means = self.plain.frontier, self.estimator.means
        gamma = self.beta[:, None, None, -means:].expand(*slopes.shape[:3], -1)
        return Frontier(torch.cat([slopes, gamma], -1), pad(origin, (0, means)), time_effect)

    @property
    def slope_sets(self) -> tuple[Tensor, Tensor]:
        (weights, cov), means = self.plain.slope_sets, self.estimator.means
        return weights, pad(cov, (0, means, 0, 0, 0, means), value=torch.nan)

    @cached_property
    def noise(self) -> Tensor:
        return self.plain.noise

    @property
    def diffuse_states(self) -> Tensor:
        return self.plain.diffuse_states

    def likelihood_of(self, member: int, terms: list[str]) -> Hashable:
        return self.plain.likelihood_of(member, terms[: -self.estimator.means])

    def conf_int(self, *, level: float = 0.95) -> tuple[Tensor, Tensor]:
        k, own = self.plain.layout.k, slice(self.plain.layout.k, self.layout.k)
        pairs = zip(self.plain.conf_int(level=level), self.wald_limits(level), strict=True)
        lower, upper = (inserted(plain, k, wald[:, own]) for plain, wald in pairs)
        return lower, upper
