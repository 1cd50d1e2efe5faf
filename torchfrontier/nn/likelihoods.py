"""The models' likelihoods as modules with learnable parameters, for the residual of any network."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.docstrings import inherit_parameters
from torchfrontier.core.driver import presented
from torchfrontier.core.errors import DataError, SpecificationError, unknown
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.options import Between, changed_options, checked, checked_level, formula_options
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import HasIntervals
from torchfrontier.core.records import Residuals
from torchfrontier.models.dynamic.model import Dynamic
from torchfrontier.models.dynamic.options import unverified_rules
from torchfrontier.models.kalman.model import Kalman
from torchfrontier.models.kalman.options import dynamics_of
from torchfrontier.models.registry import with_options

# A standard deviation is its unit times |sinh(raw)|: steps in raw are relative changes, as with a logarithm, yet zero
# is reached. A rate of change per period is small, and an optimiser's usual steps would overshoot it.
_UNITS = {"scale": 0.01, "ratio": 0.1, "location": 1.0}
_USUAL = {"scale": 0.3, "positive": 3.0, "unit": 0.5}


def _natural(kind: str, raw: Tensor) -> Tensor:
    if kind in ("positive", "unit"):
        return raw.exp() if kind == "positive" else raw.sigmoid()
    if kind == "correlation":
        return raw.tanh() * (1 - torch.finfo(raw.dtype).eps)
    return _UNITS[kind] * (raw.sinh().abs() if kind == "scale" else raw)


def _raw(name: str, kind: str, value: float) -> float:
    if kind == "positive":
        return math.log(checked(name, value, Annotated[float, Between(1e-12, 1e12)]))
    if kind == "unit":
        return -math.log(1 / checked(name, value, Annotated[float, Between(1e-6, 0.999999)]) - 1)
    if kind == "correlation":
        return math.atanh(checked(name, value, Annotated[float, Between(-0.999999, 0.999999)]))
    # A standard deviation cannot start at zero, where its gradient vanishes.
    limits = Between(1e-12 if kind == "scale" else -1e12, 1e12)
    scaled = float(checked(name, value, Annotated[float, limits])) / _UNITS[kind]
    return math.asinh(scaled) if kind == "scale" else scaled


class Scores(NamedTuple):
    """What a likelihood module gives for a residual.

    Attributes
    ----------
    loglik : Tensor
        [..., firm].
    efficiency : Tensor
        [..., firm, time], NaN where unobserved.
    effect : Tensor
        Likewise.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> tfr.nn.PooledLikelihood()(torch.zeros(10, 4)).loglik.shape
    torch.Size([10])
    """

    loglik: Tensor
    efficiency: Tensor
    effect: Tensor


class Likelihood(torch.nn.Module):
    """The base of the likelihood modules. Each is an estimator's own likelihood, with its parameters set free.

    Residuals are y less the frontier, [..., firm, time], on a calendar that is the whole of the time axis. A subclass
    sets `model`, which may come from `custom_model`. Or it registers its own parameters, and defines `loglik` and
    `forward`.

    Parameters
    ----------
    initial : dict, optional
        Starting values by name, such as {"sigma_v": 0.1}. Otherwise standard deviations start at 0.3, positive
        parameters at 3, shares at a half and the others at 0, unless the subclass's `defaults` say otherwise.
    device : torch.device or str, optional
        Where to compute; the CPU by default.
    dtype : torch.dtype, optional
        The precision.
    **options : object
        The model's, such as `cost=True`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> class Persistent(tfr.nn.Likelihood):
    ...     model = "pitt_lee"
    >>> Persistent()(torch.zeros(10, 4)).efficiency.shape
    torch.Size([10, 4])
    """

    model: ClassVar[str | Estimator | None] = None
    """The estimator whose likelihood it is, or its name."""
    defaults: ClassVar[Mapping[str, float]] = {}
    """The starting values that differ from the usual ones."""

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        inherit_parameters(cls)

    def __init__(
        self,
        *,
        initial: Mapping[str, float] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._options, self._kinds = options, dict[str, str]()
        self._state: Any = None
        if self.model is None:
            if initial or options:
                raise SpecificationError(f"{type(self).__name__} names no model, so it has no initial= and no options.")
            return
        chosen = with_options(self.model, options)
        for option in formula_options(chosen):
            raise SpecificationError(f"A module sees residuals alone, so it has no {option}=. Use torchfrontier.fit.")
        if (
            not isinstance(chosen, LikelihoodEstimator)
            or chosen.parameters(0).ancillary != chosen.parameters(1).ancillary
        ):
            raise SpecificationError(f"The likelihood of {chosen.name} is no function of residuals alone. Use another.")
        self._model = chosen
        self._kinds = {parameter.name: self._kind(parameter) for parameter in chosen.parameters(0).declared}
        if self._kinds.get("shape") == "ratio" and getattr(chosen, "distribution", "") == "gamma":
            raise SpecificationError("A module cannot keep the gamma's shape positive. Use distribution='exponential'.")
        for name in initial or {}:
            if name not in self._kinds:
                raise SpecificationError(unknown("parameter", name, self._kinds))
        for name, kind in self._kinds.items():
            usual = self.defaults.get(name, _USUAL.get(kind, 0.0))
            raw = _raw(name, kind, (initial or {}).get(name, usual))
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.tensor(raw, device=device, dtype=dtype)))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options.items())

    @property
    def params(self) -> dict[str, Tensor]:
        """The parameters on their natural scale, under the names that `torchfrontier.fit` gives them."""
        return {name: _natural(kind, getattr(self, f"raw_{name}")) for name, kind in self._kinds.items()}

    def forward(self, residual: Tensor, mask: Tensor | None = None) -> Scores:
        """The log-likelihood, the effects and the efficiency.

        Parameters
        ----------
        residual : Tensor
            The response less the frontier, [..., firm, time].
        mask : Tensor, optional
            True where observed, broadcasting against the residual. Whatever lies elsewhere is ignored.

        Returns
        -------
        Scores
        """
        at = self._arranged(residual, mask)
        effect, efficiency = presented(self._model.predict(at), at.values, at.pattern, cost=self._model.cost)
        return Scores(self.loglik(residual, mask), efficiency.view(residual.shape), effect.view(residual.shape))

    def loglik(self, residual: Tensor, mask: Tensor | None = None) -> Tensor:
        """Each firm's log-likelihood alone, which is all that training needs.

        Parameters
        ----------
        residual : Tensor
            Y less the frontier, [..., firm, time].
        mask : Tensor, optional
            True where a cell is observed.

        Returns
        -------
        Tensor
        """
        at = self._arranged(residual, mask)
        return self._model.loglik_terms(at).reshape(*residual.shape[:-1], -1).sum(-1)

    @torch.no_grad()
    def efficiency_interval(
        self, residual: Tensor, mask: Tensor | None = None, *, level: float = 0.95
    ) -> tuple[Tensor, Tensor]:
        """Lower and upper limits for the efficiency, given the parameters and the network. NaN if there are none.

        Parameters
        ----------
        residual : Tensor
            Y less the frontier, [..., firm, time].
        mask : Tensor, optional
            True where a cell is observed.
        level : float
            The coverage of the intervals.

        Returns
        -------
        tuple
        """
        if self.model is None or not isinstance(model := self._model, HasIntervals):
            unknown_limit = torch.full_like(residual, torch.nan)
            return unknown_limit, unknown_limit
        at = self._arranged(residual, mask)
        limits = model.interval(at, checked_level(level))
        lower, upper = (
            presented(limit, at.values, at.pattern, cost=model.cost)[1].view(residual.shape) for limit in limits
        )
        return lower, upper

    def _kind(self, parameter: Parameter) -> str:
        return parameter.domain or parameter.kind

    def _as_panels(self, values: Tensor) -> Tensor:
        return values.reshape(-1, *values.shape[-2:])

    def _arranged(self, residual: Tensor, mask: Tensor | None) -> Residuals[Any]:
        """As the estimator takes them. Nothing here branches on a tensor's values, which `torch.func` forbids."""
        if self.model is None:
            raise SpecificationError(f"{type(self).__name__} must set `model`, or else define loglik and forward.")
        if residual.ndim < 2:
            raise DataError(f"The residual must be [..., firm, time] but is {list(residual.shape)}. Add the axes.")
        if residual.dtype not in (torch.float32, torch.float64):
            raise DataError(f"The residual must be float32 or float64, not {residual.dtype}. Pass residual.float().")
        if mask is not None and mask.dtype != torch.bool:
            raise DataError(f"mask must be boolean, True where observed, but is {mask.dtype}. Pass mask.bool().")
        try:
            mask = torch.ones_like(residual, dtype=torch.bool) if mask is None else mask.expand_as(residual)
        except RuntimeError:
            raise DataError(
                f"mask does not broadcast against the residual's {list(residual.shape)}. Reshape it."
            ) from None
        pattern, series = ObservationPattern.on_whole_axis(self._as_panels(mask)), self._as_panels(residual)
        params = {name: value.to(residual.dtype).expand(len(series), 1, 1) for name, value in self.params.items()}
        return Residuals(pattern.observed(-series if self._model.cost else series), pattern, params, self._state)


class KalmanLikelihood(Likelihood):
    """That of the `kalman` model, with its options. Efficiency is relative to the best firm in the call.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> likelihood = tfr.nn.KalmanLikelihood(dynamics="drift")
    >>> list(likelihood.params), likelihood.loglik(torch.zeros(10, 4)).shape
    (['sigma_v', 'sigma_level'], torch.Size([10]))
    """

    model = "kalman"
    defaults: ClassVar[Mapping[str, float]] = {"rho": 0.5}  # at 0 the state cannot be told from the noise
    _model: Kalman

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        if self._model.method != "ml":
            raise SpecificationError("A module has no slopes to estimate, so it has no method=. Use torchfrontier.fit.")

    def _kind(self, parameter: Parameter) -> str:
        return "correlation" if parameter.name == "rho" and dynamics_of(self._model).stationary else parameter.kind


class BatteseCoelliLikelihood(Likelihood):
    """That of the `bc92` model, with its options. To hold η at zero, call `raw_eta.requires_grad_(False)`.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> likelihood = tfr.nn.BatteseCoelliLikelihood(initial={"eta": 0.05})
    >>> list(likelihood.params), likelihood.loglik(torch.zeros(10, 4)).shape
    (['sigma_v', 'sigma_u', 'eta'], torch.Size([10]))
    """

    model = "bc92"


class DynamicLikelihood(Likelihood):
    """That of the `dynamic` model, with its options but `delta`. The state starts at δ = −0.3, ρ = 0.8 and μ₁ = −1.5.

    A module may not branch on its data, so its rule has 32 nodes, or `nodes`, and is not refined.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> likelihood = tfr.nn.DynamicLikelihood(stationary=True)
    >>> list(likelihood.params), likelihood.loglik(torch.zeros(10, 4)).shape
    (['sigma_v', 'delta', 'rho', 'sigma_w'], torch.Size([10]))
    """

    model = "dynamic"
    defaults: ClassVar[Mapping[str, float]] = {"delta": -0.3, "rho": 0.8, "mu_1": -1.5, "sigma_1": 0.5}
    _model: Dynamic

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._state = unverified_rules(self._model)  # made now, since torch.compile cannot trace their making

    def _kind(self, parameter: Parameter) -> str:
        if parameter.name == "rho" and self._model.stationary:
            return "correlation"
        return "location" if parameter.name == "mu_1" else parameter.kind


class PooledLikelihood(Likelihood):
    """Composed errors v − u drawn afresh for every row (Aigner, Lovell and Schmidt 1977), with `pitt_lee`'s options.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import torch
    >>> likelihood = tfr.nn.PooledLikelihood(distribution="exponential")
    >>> list(likelihood.params), likelihood.loglik(torch.zeros(10, 4)).shape
    (['sigma_v', 'sigma_u'], torch.Size([10]))
    """

    model = "pitt_lee"

    def _as_panels(self, values: Tensor) -> Tensor:
        return values.reshape(1, -1, 1)  # each row is a firm seen once


def described(likelihood: Likelihood) -> dict[str, Any]:
    """What a checkpoint must agree on besides the weights."""
    options = {} if likelihood.model is None else changed_options(likelihood._model)
    return {"class": type(likelihood).__name__, **options}
