"""What a model supplies to the shared steps of a fit, and what else it may offer."""

import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Protocol, TypeGuard, runtime_checkable

from torch import Tensor

from torchfrontier.core.compiled.backend import Backend, needs_graph, uses_kernels
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.inference.covariance import CovType
from torchfrontier.core.inference.hypotheses import Hypothesis
from torchfrontier.core.inference.profile import SigmaLimits, SigmaRequest
from torchfrontier.core.info import ModelInfo, Note
from torchfrontier.core.numerics.batching import members_in
from torchfrontier.core.options import Between, checked, formula_options, option_types
from torchfrontier.core.panel import Panel
from torchfrontier.core.parameters import Layout
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Interval, Prediction, Problem, Residuals, Solution, State
from torchfrontier.core.sample import Observations, Scaling, all_rows, residual_of, standardised_statistics
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.terms import Terms

Step = Literal["fit", "estimate", "predict"]


class Requirement(NamedTuple):
    """Something that a model needs of the pattern of observations.

    Attributes
    ----------
    met : Tensor
        [batch], boolean.
    otherwise : str
        The cause and the remedy.

    Examples
    --------
    >>> import torch
    >>> from torchfrontier import extend
    >>> pattern = extend.ObservationPattern.of(torch.ones(1, 2, 2, dtype=torch.bool))
    >>> extend.Requirement(pattern.firms >= 3, "It takes three firms. Add some.").met
    tensor([False])
    """

    met: Tensor
    otherwise: str


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """The options and the protocol of `Estimator`, apart from the `Fit` that is built on them."""

    cost: bool = False
    cov_type: CovType = "hessian"
    cov_lags: Annotated[int, Between(0, 10_000)] | None = None
    backend: Backend = "auto"
    compile: bool = False

    name: ClassVar[str]
    """The model's name in `torchfrontier.fit` and `torchfrontier.estimator`."""

    def __post_init__(self) -> None:
        for option, annotation in option_types(type(self)).items():
            object.__setattr__(self, option, checked(option, getattr(self, option), annotation))
        if self.cov_type not in (offered := self.info.cov_types):
            raise SpecificationError(
                f"{self.name} has no cov_type {self.cov_type!r}. Use {' or '.join(map(repr, offered))}."
            )
        if self.cov_lags is not None and self.cov_type != "newey_west":
            raise SpecificationError("cov_lags belongs to cov_type='newey_west'. Pass that too, or leave cov_lags out.")

    @abstractmethod
    def fit(self, panel: Panel, *, start: Any = None) -> Any:
        """Runs the steps below."""

    @property
    @abstractmethod
    def info(self) -> ModelInfo:
        """Its title, its criterion, what it nests and what it offers."""

    @abstractmethod
    def parameters(self, k: int) -> Layout:
        """Whether it has an intercept, and its own parameters after the k slopes."""

    def requirements(self, pattern: ObservationPattern, k: int) -> list[Requirement]:
        """How much data it needs. By default, more rows than parameters."""
        size = self.parameters(k).size
        return [
            Requirement(pattern.nobs > size, f"There are too few rows for {size} parameters. Add data or drop terms.")
        ]

    def statistics(self, observations: Observations) -> tuple[SufficientStatistics, Scaling]:
        """All that `estimate` needs of the standardised data, and the scaling. By default, the rows themselves.

        Their `gram` is of what the model's effects leave of the variables, and shows whether those are collinear.
        """
        return standardised_statistics(all_rows, observations, cost=self.cost)

    @abstractmethod
    def estimate(self, problem: Problem) -> Solution[Any]:
        """The estimates of a production frontier in standard units, attached to the data's graph.

        Members that are not `usable` may hold anything, and whatever is computed for them is discarded.
        """

    @abstractmethod
    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        """That of the estimates in standard units, [batch, p, p], by the `cov_type`."""

    def residuals(self, observations: Observations, params: Tensor, solution: Solution[State]) -> Residuals[State]:
        """The model at parameters [batch, p] in the data's units, with the solution's state."""
        y, x, z, pattern = observations
        layout = self.parameters(x.shape[-1])
        compiled = uses_kernels(self.backend, y) and not (needs_graph(y, x, z, params) or solution.first_release)
        intercept = params[:, 0] if layout.intercept else None
        residual = residual_of(observations, intercept, params[:, layout.slopes], cost=self.cost)
        values = layout.ancillary_values(
            params, {name: terms.design(z, pattern) for name, terms in layout.linear.items()}
        )
        return Residuals(residual, pattern, values, solution.state, solution.first_release, compiled=compiled)

    @abstractmethod
    def predict(self, at: Residuals[Any]) -> Prediction:
        """Effects and log efficiency."""

    def diagnose(self, fit: Any, member: int) -> list[Note]:
        """What a reader should know about one member of a `Fit`, if it has converged."""
        return []

    def block_size(self, step: Step, x: Tensor, *, complete: bool = False) -> int:
        """How many members with regressors x go through a step at once. Fewer do where work dwarfs the data.

        complete: whether they are known to have no gaps.
        """
        return sys.maxsize if step == "estimate" else members_in("chunk" if step == "fit" else "block", x)


@runtime_checkable
class HasIntervals(Protocol):
    """A model that gives intervals for its scores.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("kalman"), tfr.extend.HasIntervals)
    True
    """

    def interval(self, at: Residuals[Any], level: float) -> Interval:
        """Limits for what `predict` gives, with the parameters taken as known."""


@runtime_checkable
class Simulates(Protocol):
    """A model that has a parametric bootstrap.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("fe"), tfr.extend.Simulates)
    True
    """

    def simulate(self, at: Residuals[Any], random: Random) -> Tensor:
        """New residuals from the fitted model. `at.params` always has "sigma_v" here."""


@runtime_checkable
class DrawsEffects(Protocol):
    """A model whose bootstrap allows for the error in the effects, and not only for that in the parameters.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("sfa"), tfr.extend.DrawsEffects)
    True
    """

    def draw_effect(self, at: Residuals[Any], random: Random) -> Tensor:
        """A draw given the data and the parameters: of the effect against the best firm, or else of log efficiency."""


@runtime_checkable
class HasTests(Protocol):
    """A model with hypothesis tests of its own.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("re"), tfr.extend.HasTests)
    True
    """

    def tests(self) -> dict[str, Hypothesis]:
        """By name. That of all slopes is added to them."""


@runtime_checkable
class HasOptima(Protocol):
    """A model whose criterion can have several optima.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("bc92"), tfr.extend.HasOptima)
    True
    """

    def optima(self, problem: Problem) -> list[Solution[Any]]:
        """Where each of a fixed number of searches ends."""


@runtime_checkable
class HasSigmaLimits(Protocol):
    """A model with better limits for its standard deviations than Wald's.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> isinstance(tfr.estimator("sfa"), tfr.extend.HasSigmaLimits)
    True
    """

    def sigma_limits(self, observations: Observations, estimates: Estimates, wanted: SigmaRequest) -> SigmaLimits:
        """Those that are wanted, in the data's units."""


def has_intervals(model: Model) -> TypeGuard[HasIntervals]:
    return model.info.intervals and isinstance(model, HasIntervals)


def simulates(model: Model) -> TypeGuard[Simulates]:
    return model.info.simulates and isinstance(model, Simulates)


def named_columns(model: Model, among: str) -> Terms:
    """The columns of x, or of z, that the options name."""
    named = [
        Terms.of(f"~{side}", tensor)
        for text, tensor in formula_options(model).values()
        for side in text.split("~")
        if side and tensor == among
    ]
    return Terms(tuple(sorted({column for terms in named for column in terms.columns})), False)
