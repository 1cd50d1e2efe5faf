"""What a model supplies to the shared steps of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchfrontier.core.coverage import Coverage
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit
from torchfrontier.core.hypotheses import Hypothesis, Outcomes, wald
from torchfrontier.core.inference import CovType
from torchfrontier.core.options import Between, checked, option_types
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.quantiles import Draws, outer_quantiles
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Observations, Prediction, Problem, Solution
from torchfrontier.core.relative import relative_log_limits
from torchfrontier.core.sample import Sample
from torchfrontier.core.scanning import Scan


class Requirement(NamedTuple):
    """Something that a model needs of the pattern of observations."""

    met: Tensor  # [batch], boolean
    otherwise: str  # the cause and the remedy


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """The options that all models have, and the hooks that `Estimator` calls."""

    cost: bool = False
    cov_type: CovType = "hessian"
    cov_lags: Annotated[int, Between(0, 10_000)] | None = None

    name: ClassVar[str]
    """The model's name in `torchfrontier.fit` and `torchfrontier.estimator`."""
    _title: ClassVar[str]
    _effects_name: ClassVar[str] = "firm effects"
    """What `_scan` takes out of the variables, for messages about collinearity."""
    _fit_type: ClassVar[type[Fit]] = Fit
    _cov_types: ClassVar[tuple[str, ...]] = get_args(CovType)
    _derivatives: ClassVar[int] = 1
    """The highest order of derivatives through a fit that is known to be right. Higher ones are refused."""

    def __post_init__(self) -> None:
        for option, annotation in option_types(type(self)).items():
            object.__setattr__(self, option, checked(option, getattr(self, option), annotation))
        if self.cov_type not in self._cov_types:
            raise SpecificationError(
                f"{self.name} has no cov_type {self.cov_type!r}. Use {' or '.join(map(repr, self._cov_types))}."
            )
        if self.cov_lags is not None and self.cov_type != "newey_west":
            raise SpecificationError("cov_lags belongs to cov_type='newey_west'. Pass that too, or leave cov_lags out.")

    # What a model supplies. It sees a production frontier in float64, and its members may be anything: the failures
    # that all models share are found here, and whatever a model computes for them is discarded.

    @property
    def _intercept(self) -> bool:
        return False

    @property
    def _gives_intervals(self) -> bool:
        return False

    @property
    def _optimises(self) -> Literal["likelihood", "squares"] | None:
        """Whether the estimates maximise `loglik`, and if so, whether that is a function of one sum of squares.

        Estimates by smoothing, sampling or moments may have a likelihood, but are not at its maximum.
        """
        return None

    @property
    def _revision(self) -> int:
        """Raised whenever the same options come to give other estimates, so that a study never mixes the two."""
        return 1

    def _concept(self, name: str) -> str:
        """What a parameter measures, where other models use its name for something else."""
        return ""

    @property
    def _trim(self) -> float | None:
        """The share of effects that is pulled in where scores are relative to the best firm, and otherwise None."""
        return getattr(self, "trim", None)

    @property
    def _simulates(self) -> bool:
        return False

    def _parameters(self) -> tuple[Parameter, ...]:
        """The model's own parameters."""
        return ()

    def _scopes(self, coverage: Coverage) -> Mapping[str, tuple[Tensor, str, str]]:
        """For each parameter whose terms act in only some rows: their mask, the words for them, and a remedy."""
        return {}

    def _absorbed(self) -> str:
        """Completes 'it …' for a regressor that the model's effects leave nothing of."""
        return "does not change over time within any firm"

    @abstractmethod
    def _requirements(self, coverage: Coverage, k: int) -> list[Requirement]:
        """How much data the model needs."""

    @abstractmethod
    def _scan(self, sample: Sample) -> Scan:
        """All that estimation needs from some firms' data. `gram` is of what the effects leave of the variables."""

    def _quadratic(self, coverage: Coverage) -> bool:
        """Whether `_scan` gives only cross products that constants do not change, which can save a pass."""
        return False

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution:
        """The estimates in standard units, attached to the data's graph."""

    def _solutions(self, problem: Problem) -> list[Solution]:
        """Where each search ends, in a model whose criterion can have several optima. Their number is fixed."""
        return []

    @abstractmethod
    def _predict(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor]) -> Prediction:
        """Effects and efficiency from y − Xβ (less the intercept, if any) and the model's own parameters."""

    def _interval(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], level: float) -> Interval:
        """Limits for what `_predict` gives, in a model that sets `_gives_intervals`."""
        raise NotImplementedError

    def _simulate(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """New residuals from the fitted model, in a model that sets `_simulates`. `own` always has "sigma_v" here."""
        raise NotImplementedError

    def _draw_effect(self, residual: Tensor, coverage: Coverage, own: dict[str, Tensor], random: Random) -> Tensor:
        """A draw given the data and the parameters. Where scores are absolute, it is one of log efficiency.

        This default leaves a bootstrap only the parameters' error.
        """
        effect, log_efficiency = self._predict(residual, coverage, own)
        return log_efficiency if self._trim is None else effect

    def _limits_from(self, effect: Tensor, draws: Draws, coverage: Coverage, level: float) -> tuple[Tensor, Tensor]:
        """For log efficiency, from the estimated effects and from runs of `_draw_effect`."""
        if self._trim is None:
            return outer_quantiles(((run, run) for run in draws.runs()), draws.size, level)
        return relative_log_limits(effect, draws, coverage, self._trim, level)

    def _sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """Limits for standard deviations, where the model has better ones than Wald's."""
        return SigmaLimits.unknown(wanted.sides)

    def _covariance(self, sample: Sample, solution: Solution) -> Tensor:
        """The covariance of the estimates in standard units, [batch, p, p], unless the model replaces `_errors`."""
        raise NotImplementedError

    def _explain_divergence(self, own: dict[str, float]) -> str:
        """The cause and the remedy when there is no finite optimum, given the values at which the search stopped."""
        return "Try a simpler model."

    def _explain_singularity(self) -> str:
        """The cause and the remedy when `_solve` itself gives the status SINGULAR."""
        return "The data do not determine all of the parameters. Try a simpler model."

    def _caution(self, params: Mapping[Hashable, float], errors: Mapping[Hashable, float]) -> str:
        """What a reader of the summary should know about these converged estimates, if anything."""
        return ""

    def _tests(self) -> dict[str, Hypothesis]:
        """The tests that a fit offers. A model adds its own to these."""
        return {"slopes": Hypothesis("Wald test", "all slopes are zero", _test_slopes)}


def _test_slopes(fit: Fit) -> Outcomes:
    slopes = fit._layout.slopes
    test = wald(fit.beta, fit.cov[:, slopes, slopes])
    if fit.estimator.cov_type == "hessian":
        return test
    enough_firms = Coverage.of(fit.panel.mask).firms > fit.beta.shape[-1]
    return test._replace(pvalue=torch.where(enough_firms, fit._clustered(test).pvalue, torch.nan))
