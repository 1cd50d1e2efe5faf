"""`torchfrontier.custom_model`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Annotated, Any, ClassVar

from torch import Tensor

from torchfrontier.core.driver import standardised
from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.info import ModelInfo, Note, Wording
from torchfrontier.core.likelihood import LikelihoodEstimator, likelihood_covariance
from torchfrontier.core.optimise.maximisation import all_maxima, maximise
from torchfrontier.core.options import Between, Seed, changed_options, checked
from torchfrontier.core.parameters import Layout
from torchfrontier.core.random import Random
from torchfrontier.core.records import Estimates, Prediction, Problem, Residuals, Solution
from torchfrontier.core.sample import Observations
from torchfrontier.models.custom.likelihood import Definition, Density, Kind, Sampler
from torchfrontier.models.custom.search import CustomData, CustomMaximisation
from torchfrontier.models.registry import MODELS, check_option_names

_NOT_FINITE = (
    "The log-density is not finite at any start. Check it for logarithms of zero or of negative numbers, build tails "
    "on torch.special.log_ndtr, or give starting values with initial=."
)
_UNBOUNDED = (
    "The likelihood keeps rising, or is flat, as a parameter runs to a limit. Hold that one at a value inside the "
    "density, and check that the density integrates to 1 and that no two parameters do the same work."
)
_VALID = {"scale": Between(1e-100, 1e100), "positive": Between(1e-6, 1e6), "unit": Between(1e-6, 1 - 1e-6)}


@dataclass(frozen=True, kw_only=True, repr=False)
class CustomModel(LikelihoodEstimator):
    """y = α + Xβ + ε, with the density of ε that was given to `custom_model`.

    Parameters
    ----------
    starts : int
        How many searches there are. The first is from `initial`, and the others are scattered around it.
    seed : int
        Fixes those.
    """

    starts: Annotated[int, Between(1, 1000)] = 6
    seed: Seed = 0

    _definition: ClassVar[Definition]

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in changed_options(self).items())
        return f"custom_model({self.name!r}{options})"

    def __reduce__(self) -> tuple[Any, ...]:
        """The class is made at run time, so another process makes it again."""
        return _estimator, (self._definition, changed_options(self))

    @property
    def info(self) -> ModelInfo:
        return ModelInfo(
            title=f"Custom frontier: {self.name}",
            criterion="ml",
            derivatives=2,
            weighted=True,
            simulates=self._definition.simulate is not None,
            wording=Wording(singular=_NOT_FINITE, diverged=lambda _: _UNBOUNDED),
        )

    def parameters(self, k: int) -> Layout:
        return Layout(True, k, self._definition.parameters)

    def estimate(self, problem: Problem) -> Solution[None]:
        return maximise(self._maximisation, problem, self)

    def optima(self, problem: Problem) -> list[Solution[None]]:
        return all_maxima(self._maximisation, problem, self)

    def loglik_terms(self, at: Residuals[None]) -> Tensor:
        return self._definition.terms(at.values, at.pattern, at.params)

    def covariance(self, observations: Observations, estimates: Estimates) -> Tensor:
        solution, pattern = estimates.solution, observations.pattern
        data = CustomData(standardised(self, observations, estimates.scaling), estimates.scaling.scale, pattern.nobs)
        terms = partial(self._maximisation.terms, data=data)
        return likelihood_covariance(self, terms, solution.params, solution.free, pattern)

    def predict(self, at: Residuals[None]) -> Prediction:
        log_efficiency = self._definition.log_efficiency(at)
        return Prediction(log_efficiency, log_efficiency)

    def simulate(self, at: Residuals[None], random: Random) -> Tensor:
        assert self._definition.simulate is not None
        return self._definition.simulate(random, at.values.shape, at.params)

    def diagnose(self, fit: Fit, member: int) -> list[Note]:
        if self._definition.efficiency is None:
            return [Note("There are no scores. For those, pass efficiency= to custom_model.")]
        if fit.efficiency[member][fit.panel.mask[member]].isnan().any():
            return [Note("The efficiency function gives NaN for some rows. Check its tails.", "warning")]
        if (fit.effect[member] * (-1 if self.cost else 1) > 1e-6).any():
            return [Note("The efficiency function gives values above 1, which are reported as 1. Check it.", "warning")]
        return []

    @property
    def _maximisation(self) -> CustomMaximisation:
        return CustomMaximisation(self._definition, self.starts, self.seed)


def custom_model(
    name: str,
    *,
    loglik: Density,
    parameters: Mapping[str, Kind],
    efficiency: Density | None = None,
    simulate: Sampler | None = None,
    initial: Mapping[str, float] | None = None,
    **options: Any,
) -> Estimator:
    """Make an estimator of y = α + Xβ + ε from the log-density of ε.

    Parameters
    ----------
    name : str
        Labels its summaries and its rows in a study.
    loglik : callable
        `loglik(residual, mask, p)` gives the log-density of each cell, [batch, firm, time], or of each firm, [batch,
        firm], in torch operations. `residual` is y − α − Xβ in the data's units, reversed under `cost=True`, and zero
        where `mask` is False. Terms there are ignored. `p[name]` is [batch, 1, 1].
    parameters : dict
        The kind of each: a "scale", which is not negative, or a "location", both in the units of y; or "real",
        "positive", or "unit" for (0, 1).
    efficiency : callable, optional
        Takes the same arguments, and gives scores in (0, 1] in either shape. The effect is their logarithm. Without it
        there are no scores.
    simulate : callable, optional
        `simulate(random, shape, p)` draws new residuals, for the parametric bootstrap.
    initial : dict, optional
        Starting values by name, in the data's units.
    **options : object
        Those of any likelihood model, such as `cost`, `cov_type` and `maximum`; `starts`, the number of searches, which
        is 6; and their `seed`.

    Returns
    -------
    Estimator
        For `model=` in `fit`, for `simulate`, and with its own `fit(panel)`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> def logistic(residual, mask, p):
    ...     z = residual.abs() / p["scale"]
    ...     return -z - 2 * (-z).exp().log1p() - p["scale"].log()
    >>> mine = tfr.custom_model("logistic", loglik=logistic, parameters={"scale": "scale"})
    >>> tfr.fit(formula, farms, entity="id", time="season", model=mine).params.round(2).tolist()
    [5.96, 0.72, 0.31, 0.22]
    """
    if not isinstance(name, str) or not name.strip() or name in MODELS:
        raise SpecificationError(f"name must be a text that none of the library's models has, not {name!r}.")
    for argument, function in (("loglik", loglik), ("efficiency", efficiency), ("simulate", simulate)):
        if not callable(function) and (function is not None or argument == "loglik"):
            raise SpecificationError(f"{argument} must be a function, not {type(function).__name__}.")
    if not isinstance(parameters, Mapping) or not parameters or not all(isinstance(key, str) for key in parameters):
        raise SpecificationError("parameters must map names to kinds, such as {'sigma_v': 'scale', 'eta': 'real'}.")
    for key in parameters:
        if not key.isidentifier() or key == "Intercept" or re.fullmatch(r"x\d+", key):
            raise SpecificationError(f"{key!r} cannot name a parameter. Use a word other than Intercept, x0, x1, ….")
    kinds = tuple((key, checked(f"kind of {key}", kind, Kind)) for key, kind in parameters.items())
    starts = []
    for key, value in (initial or {}).items():
        if key not in parameters:
            raise SpecificationError(unknown("parameter in initial", key, parameters))
        starts.append((key, checked(key, value, Annotated[float, _VALID.get(parameters[key], Between(-1e100, 1e100))])))
    check_option_names(CustomModel, options, name)
    return _estimator(Definition(name, loglik, kinds, efficiency, simulate, tuple(starts)), options)


def _estimator(definition: Definition, options: dict[str, Any]) -> Estimator:
    return _class_of(definition)(**options)


@lru_cache
def _class_of(definition: Definition) -> type[CustomModel]:
    """A class of its own holds the functions, so that the fields are the options alone."""
    members = {"name": definition.name, "_definition": definition, "__doc__": CustomModel.__doc__}
    return type("CustomModel", (CustomModel,), members | {"__module__": "custom_model"})
