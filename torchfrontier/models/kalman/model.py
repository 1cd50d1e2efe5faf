"""The estimator: its options, and what it tells the shared steps of a fit."""

from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchfrontier.core import driver
from torchfrontier.core.compiled.backend import needs_graph, uses_kernels
from torchfrontier.core.compiled.packing import Kernel
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import CONSTANT_WITHIN_FIRMS, ModelInfo, Wording
from torchfrontier.core.likelihood import kernel_for, profiled
from torchfrontier.core.numerics.linalg import diagonal
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.parameters import Layout, Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best, relative_log_interval
from torchfrontier.core.sample import Observations, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.kalman import compiled, cosine, hypotheses, likelihood, two_step, whitening
from torchfrontier.models.kalman.first_stage import FirstStep
from torchfrontier.models.kalman.fit import KalmanFit
from torchfrontier.models.kalman.maximisation import KalmanMaximisation
from torchfrontier.models.kalman.options import KalmanOptions, controlled, dynamics_of, has_first_step, second_step

_RUNAWAY = "The likelihood keeps rising as |rho| grows, so the data do not identify it. Use simpler dynamics."
_NUMBERS = {3: "three", 4: "four", 5: "five"}


@dataclass(frozen=True, kw_only=True)
class Kalman(KalmanOptions):
    """yᵢₜ = Xᵢₜβ + μᵢₜ + vᵢₜ, where each firm's effect μ is the state of a Kalman filter (eq. 1).

    Parameters
    ----------
    dynamics : {"level", "drift", "trend", "ar1", "stationary_ar1", "ar1_trend"}
        The state equation. By default μ is a random walk (eq. 3).
    effects : {"smoothed", "filtered"}
        Whether a period's effect uses all of the firm's observations, or only those up to that period.
    trim : float
        The share of each period's effects, at each end, that is pulled in before scoring (footnote 18).
    prior_variance : float, optional
        Start from this multiple of the sum of the model's variances, such as 1e7, not exactly diffuse.
    square_root : bool
        Carry a factor of the states' covariance, which a large prior variance cannot spoil.
    method : {"ml", "differences"}
        The slopes by maximum likelihood ("ml"), or from "differences" before the filter runs (eq. 4).
    endogenous : str, optional
        The terms that need instruments. Under "ml" each gets a control function.
    instruments : str, optional
        The excluded ones. The other terms are their own instruments.
    initial : {"diffuse", "estimated"}
        A firm's first level is unknown, or is drawn from a normal distribution whose mean (`Intercept`) and standard
        deviation (`sigma_start`) are "estimated". Differences between firms then inform the slopes too.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.Kalman(dynamics="drift").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1', 'sigma_v', 'sigma_level']
    """

    name = "kalman"

    @property
    def info(self) -> ModelInfo:
        dynamics, in_steps = dynamics_of(self), has_first_step(self)
        lines = dynamics.has_slope and not dynamics.free_rho
        corrected = dynamics.has_slope if self.method == "differences" else in_steps and dynamics.intercept
        return ModelInfo(
            title="Kalman filter estimator (Duygun, Kutlu and Sickles 2016)",
            criterion="ml",
            benchmark="best_firm",
            trim=self.trim,
            derivatives=2,
            simulates=not in_steps,
            standardised=not in_steps,
            weighted=not (in_steps or self.trim),
            within=not dynamics.intercept,
            revision=2 if corrected else 1,
            fit_type=KalmanFit,
            state_type=FirstStep if in_steps else None,
            wording=Wording(
                absorbed="is constant, or a line in time, within every firm" if lines else CONSTANT_WITHIN_FIRMS,
                singular=self._explain_singularity(),
                diverged=lambda _: _RUNAWAY,
            ),
        )

    def parameters(self, k: int) -> Layout:
        controls = (Parameter(f"control:x{column}", "ratio", regressor=column) for column in controlled(self))
        return Layout(dynamics_of(self).intercept, k, (*controls, *dynamics_of(self).parameters))

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        dynamics, size = dynamics_of(self), self.parameters(k).size
        simpler = "simpler dynamics, " if dynamics.has_slope else ""
        first = ("", " besides each firm's first", " besides each firm's first two")[dynamics.diffuse]
        return [
            Requirement(
                pattern.counts.amax(-1) >= dynamics.shortest,
                f"No firm is observed in {_NUMBERS[dynamics.shortest]} or more periods, so noise cannot be told from "
                f"change in efficiency. Add periods, or use {simpler}fe or pitt_lee.",
            ),
            Requirement(
                pattern.nobs - whitening.diffuse_states(dynamics, pattern) >= size,
                f"There are too few rows: {size} parameters need as many rows{first}. Add data or drop terms.",
            ),
        ]

    def tests(self) -> dict[str, Hypothesis]:
        return hypotheses.of(self)

    # The filter.

    def loglik_terms(self, at: Residuals[FirstStep | None]) -> Tensor:
        return likelihood.loglik_terms(at.values, at.pattern.mask, dynamics_of(self).of(at.params))

    def predict(self, at: Residuals[FirstStep | None]) -> Prediction:
        if self.effects == "filtered":
            effect = likelihood.filtered(at.values, at.pattern.mask, dynamics_of(self).of(at.params)).mean
        elif at.compiled and compiled.exists(dynamics_of(self)):
            effect = compiled.smoothed(at.values, at.pattern.mask, dynamics_of(self).of(at.params), variances=False)[0]
        elif whitening.in_cosines(dynamics_of(self), at.pattern):
            effect = cosine.smoothed_means(at.values, at.params["sigma_v"], at.params["sigma_level"])
        else:
            effect = likelihood.smoothed_means(at.values, at.pattern.mask, dynamics_of(self).of(at.params))
        return against_best(effect, at.pattern, self.trim)

    def _level(self, at: Residuals[FirstStep | None]) -> likelihood.Level:
        if self.effects == "filtered":
            return likelihood.filtered(at.values, at.pattern.mask, dynamics_of(self).of(at.params))
        if at.compiled and compiled.exists(dynamics_of(self)):
            space = dynamics_of(self).of(at.params)
            return likelihood.Level(*compiled.smoothed(at.values, at.pattern.mask, space, variances=True))
        variance = likelihood.smoothed_variances(at.pattern.mask, dynamics_of(self).of(at.params))
        return likelihood.Level(self.predict(at).effect, variance)

    def interval(self, at: Residuals[FirstStep | None], level: float) -> Interval:
        effect, variance = self._level(at)
        critical = NormalDist().inv_cdf((1 + level) / 2)
        lower, upper = relative_log_interval(effect, variance, at.pattern, self.trim, critical)
        margin = critical * variance.sqrt()
        return Interval(Prediction(effect - margin, lower), Prediction(effect + margin, upper))

    def simulate(self, at: Residuals[FirstStep | None], random: Random) -> Tensor:
        """Given the values on which the likelihood conditions."""
        return likelihood.simulated(
            random.normal(*at.values.shape), at.pattern.mask, dynamics_of(self).of(at.params), at.values
        )

    def draw_effect(self, at: Residuals[FirstStep | None], random: Random) -> Tensor:
        if self.effects == "smoothed":
            normals = random.normal(len(at.values), 3, *at.values.shape[1:]).movedim(1, 0)
            return likelihood.drawn_levels(at.values, at.pattern.mask, dynamics_of(self).of(at.params), normals)
        effect, variance = self._level(at)
        return effect + variance.sqrt() * random.normal(*effect.shape[:2], 1)

    def outlook(self, extension: Extension) -> Outlook:
        space = dynamics_of(self).of(extension.residuals(self, extension.fitted).params)._replace(prior_variance=None)
        return Outlook(lambda series, mask: likelihood.smoothing_errors(series, mask, space))

    # The search. With endogenous regressors a first step changes the data, and the plain estimator is the second.

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        dynamics, (y, x, _, pattern) = dynamics_of(self), observations
        kernels = uses_kernels(self.backend, y) and compiled.exists(dynamics)
        cosines = whitening.in_cosines(dynamics, pattern)
        if not kernels or needs_graph(y, x):
            of_tile = partial(whitening.statistics, dynamics)
            statistics, scaling = standardised_statistics(of_tile, observations, cost=self.cost, quadratic=cosines)
        elif cosines:
            spectra, scaling = compiled.spectra(y, x)
            statistics = SufficientStatistics(spectra.sum(1), sums=spectra)
        else:
            packed, scaling = compiled.standardised(observations, None, cost=self.cost)
            return SufficientStatistics(compiled.gram(dynamics, packed), packed=packed), scaling
        if kernels and cosines and statistics.sums is not None:
            statistics = statistics._replace(packed=compiled.packed_spectra(statistics.sums))
        elif kernels:
            statistics = statistics._replace(packed=compiled.standardised(observations, scaling, cost=self.cost)[0])
        return statistics, scaling

    def estimate(self, problem: Problem) -> Solution[Any]:
        if has_first_step(self):
            return two_step.estimate(
                self, problem, lambda data: [driver.estimate(second_step(self), data, problem.start)]
            )[0]
        return maximise(KalmanMaximisation(dynamics_of(self)), problem, self)

    def optima(self, problem: Problem) -> list[Solution[Any]]:
        if has_first_step(self):
            return two_step.estimate(self, problem, partial(driver.optima, second_step(self)))
        return all_maxima(KalmanMaximisation(dynamics_of(self)), problem, self)

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[Any]) -> Residuals[Any]:
        if controlled(self):
            return second_step(self).residuals(
                two_step.with_controls(self, observations, solution.state), params, solution
            )
        return super().residuals(observations, params, solution)

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        if has_first_step(self):
            return two_step.errors(self, observations, estimates)
        return super().covariance(observations, estimates)

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        free = torch.ones_like(estimates.solution.free)
        free[:, self.parameters(observations.x.shape[-1]).slopes] = self.method == "ml"
        if has_first_step(self):  # whose error the likelihood does not know of
            wanted = wanted._replace(variances=diagonal(driver.covariance(self, observations, estimates)))
        return profiled(self, observations, estimates, wanted, free)

    def _explain_singularity(self) -> str:
        decay = (
            f"Under {self.dynamics} each firm's start decays as rho^t, which the terms repeat, as a full set of period "
            "dummies does. Merge two periods' dummies, or use other dynamics."
        )
        if not has_first_step(self):
            return decay
        adjacent = " Differences also need rows in adjacent periods." if self.method == "differences" else ""
        return (
            "The first step has no solution. Each instrument must vary apart from the firm effects and the exogenous "
            f"terms, and together they must explain a part of each endogenous term, but not all of it.{adjacent}"
        ) + (f" Or else: {decay}" if dynamics_of(self).free_rho else "")


@kernel_for.register
def _kernel(model: Kalman, observations: Observations, estimates: Estimates) -> Kernel | None:
    if has_first_step(model) or not compiled.exists(dynamics_of(model)):
        return None
    return compiled.loglik(
        dynamics_of(model), compiled.standardised(observations, estimates.scaling, cost=model.cost)[0]
    )


@driver.compiled_scores.register
def _scores(model: Kalman, observations: Observations, params: Tensor) -> tuple[Tensor, Tensor] | None:
    dynamics, layout = dynamics_of(model), model.parameters(observations.x.shape[-1])
    if type(model) is not Kalman or model.trim or model.effects == "filtered":
        return None
    if controlled(model) or not compiled.exists(dynamics):
        return None
    frontiers = torch.nn.functional.pad(params[:, : layout.slopes.stop], (int(not layout.intercept), 0))
    return compiled.scores(observations, frontiers, dynamics.of(layout.ancillary_values(params, {})), cost=model.cost)
