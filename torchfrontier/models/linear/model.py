"""The frontiers of Schmidt and Sickles (1984), of Cornwell, Schmidt and Sickles (1990), and with Fourier effects."""

import sys
from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.fit import Fit
from torchfrontier.core.forecasting.extension import Extension
from torchfrontier.core.forecasting.normal import Outlook, noise_variance
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.info import CONSTANT_WITHIN_FIRMS, ModelInfo, Nesting, Wording
from torchfrontier.core.numerics.linalg import least_squares
from torchfrontier.core.options import Between
from torchfrontier.core.panel import pattern_of
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import Requirement
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.relative import against_best
from torchfrontier.core.sample import Observations, Sample, Scaling, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.models.linear.gls import GLS, GLSState, hausman_test, swamy_arora, within_moments
from torchfrontier.models.linear.least_squares import LeastSquaresEstimator, regression_covariance, regression_solution
from torchfrontier.models.linear.projection import TimeBasis, fourier_basis, polynomial_absorbs, polynomial_basis

_TOO_FEW_FIRMS = (
    "There are too few firms to estimate the variance of their effects: it takes two more than there are terms that "
    "differ among firms. Drop terms, or use fe."
)


class GLSFit(Fit):
    estimator: "_Projection"

    @property
    def diffuse_states(self) -> Tensor:
        """`effect` spends a row on each of a firm's coefficients, though the likelihood counts only their mean."""
        basis, random = self.estimator._basis, self.estimator._gls is not None
        return (basis.rank(pattern_of(self.panel)) - basis.size) * random


@dataclass(frozen=True, kw_only=True)
class _Projection(LeastSquaresEstimator):
    """Each firm's effect is the projection of its residuals on a basis. The slopes are within firms, or by GLS."""

    @property
    @abstractmethod
    def _basis(self) -> TimeBasis: ...

    @property
    def _gls(self) -> GLS | None:
        return None

    def _info(self, title: str, absorbed: str, **others: Any) -> ModelInfo:
        return ModelInfo(
            title=title,
            criterion="other" if self._gls else "ls",
            benchmark="best_firm",
            trim=self.trim,
            derivatives=sys.maxsize,  # the estimates have a closed form
            weighted=not self.trim and (self._gls is None or self._basis.size == 1),
            within=self._gls is None,
            state_type=GLSState if self._gls else None,
            wording=Wording(absorbed=absorbed, singular=_TOO_FEW_FIRMS),
            **others,
        )

    def parameters(self, k: int) -> Layout:
        return Layout(self._gls is not None and self._gls.intercept, k)

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        rows = Requirement(
            pattern.nobs - self._basis.rank(pattern) > k,
            f"There are too few rows: each firm's effect uses up to {self._basis.size} of its rows, and more than "
            f"{k} must remain for the slopes and the noise. Add periods, drop terms, or use a simpler model.",
        )
        several = Requirement(pattern.firms >= 2, "Random effects take at least two firms. Add firms, or use fe.")
        return [rows, several] if self._gls else [rows]

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        if self._gls:
            return self._gls.statistics(observations, cost=self.cost)
        return standardised_statistics(self._basis.statistics, observations, cost=self.cost, quadratic=True)

    def estimate(self, problem: Problem) -> Solution[Any]:
        if self._gls:
            return self._gls.estimate(problem)
        return regression_solution(*least_squares(problem.statistics.gram), self._basis.rank(problem.pattern), problem)

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        sample, solution = standardised(self, observations, estimates.scaling), estimates.solution
        if self._gls:
            return self._gls.covariance(self, sample, solution)
        assert solution.noise is not None and solution.residual_dof is not None
        left = sample._replace(variables=self._basis.remainder(sample))
        regressors, residual = left.variables[:, :-1], left.residual(solution.params)
        return regression_covariance(self, regressors, residual, sample.pattern, solution.noise, solution.residual_dof)

    def predict(self, at: Residuals[Any]) -> Prediction:
        return against_best(self._basis.project(at.values[:, None], at.pattern)[:, 0], at.pattern, self.trim)

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        return self._gls.simulate(at, random) if self._gls else super().simulate(at, random)

    def outlook(self, extension: Extension) -> Outlook:
        def precision(series: Tensor, mask: Tensor) -> Tensor:
            pattern = extension.fitted.pattern._replace(mask=mask, counts=mask.sum(-1, dtype=series.dtype))
            return self._basis.remainder(Sample(series[:, None], pattern))[:, 0] / noise_variance(extension.estimates)

        return Outlook(precision)

    def tests(self) -> dict[str, Hypothesis]:
        test = Hypothesis("Hausman test", "the effects are unrelated to the regressors", hausman_test)
        return {"hausman": test} if self._gls else {}


@dataclass(frozen=True, kw_only=True)
class FixedEffects(_Projection):
    """yᵢₜ = Xᵢₜβ + aᵢ + vᵢₜ. A firm's efficiency is constant, and relative to the best firm in the whole panel.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.FixedEffects(cov_type="cluster").fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    name = "fe"
    _basis = polynomial_basis(0)

    @property
    def info(self) -> ModelInfo:
        return self._info("Fixed effects (Schmidt and Sickles 1984)", CONSTANT_WITHIN_FIRMS)


@dataclass(frozen=True, kw_only=True)
class RandomEffects(_Projection):
    """yᵢₜ = β₀ + Xᵢₜβ + aᵢ + vᵢₜ with aᵢ unrelated to X, by GLS with the variances of Swamy and Arora (1972).

    A firm's effect is its mean residual, and its efficiency is relative to the best firm in the whole panel.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.RandomEffects().fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['Intercept', 'x0', 'x1']
    """

    name = "re"
    _basis = polynomial_basis(0)
    _gls = GLS(_basis, swamy_arora, intercept=True)

    @property
    def info(self) -> ModelInfo:
        return self._info("Random effects (Schmidt and Sickles 1984)", CONSTANT_WITHIN_FIRMS, fit_type=GLSFit)


@dataclass(frozen=True, kw_only=True)
class CSS(_Projection):
    """yᵢₜ = Xᵢₜβ + aᵢ₀ + aᵢ₁t + aᵢ₂t² + vᵢₜ.

    Parameters
    ----------
    degree : int
        Of the polynomial.
    method : {"within", "gls"}
        The slopes are those "within" firms, or those of "gls", which takes the aᵢ to be unrelated to X.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.CSS(degree=1).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    degree: Annotated[int, Between(0, 12)] = 2
    method: Literal["within", "gls"] = "within"

    name = "css"

    @property
    def _basis(self) -> TimeBasis:
        return polynomial_basis(self.degree)

    @property
    def _gls(self) -> GLS | None:
        return GLS(self._basis, within_moments, intercept=False) if self.method == "gls" else None

    @property
    def info(self) -> ModelInfo:
        shared = f"is one polynomial in time, of degree at most {self.degree}, for all firms"
        absorbed = shared if self._gls else polynomial_absorbs(self.degree)
        title = "Polynomial effects (Cornwell, Schmidt and Sickles 1990)"
        return self._info(title, absorbed, fit_type=GLSFit, nests=Nesting(("fe",)))


@dataclass(frozen=True, kw_only=True)
class Fourier(_Projection):
    """yᵢₜ = Xᵢₜβ + aᵢ₀ + Σᵣ {aᵢ₁ᵣ sin(2πrt/T) + aᵢ₂ᵣ cos(2πrt/T)} + vᵢₜ, with T the length of the panel's calendar.

    Parameters
    ----------
    harmonics : int
        The highest r.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("kss2")(tfr.Random(0), 1, 60, 6)
    >>> fit = tfr.models.Fourier(harmonics=1).fit(tfr.Panel(drawn.y, drawn.x))
    >>> fit.param_names
    ['x0', 'x1']
    """

    harmonics: Annotated[int, Between(0, 24)] = 2

    name = "fourier"

    @property
    def _basis(self) -> TimeBasis:
        return fourier_basis(self.harmonics)

    @property
    def info(self) -> ModelInfo:
        waves = f"is constant, or a sum of the first {self.harmonics} harmonics of time, within every firm"
        absorbed = waves if self.harmonics else CONSTANT_WITHIN_FIRMS
        return self._info("Fourier effects (Duygun, Kutlu and Sickles 2016)", absorbed, nests=Nesting(("fe",)))
