"""The options of the partial-adjustment frontier, and the equation and the method that they choose."""

from dataclasses import dataclass
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.inference.covariance import sandwich
from torchfrontier.core.numerics.batching import Unit, items_per_block
from torchfrontier.core.options import Between
from torchfrontier.core.protocol import named_columns
from torchfrontier.core.relative import Trim
from torchfrontier.core.sample import Observations, Scaling
from torchfrontier.core.terms import Covariates
from torchfrontier.models.ags.differences import DifferenceGMM
from torchfrontier.models.ags.equation import Equation, LagStructure
from torchfrontier.models.ags.gmm import TwoStep
from torchfrontier.models.ags.instruments import Instruments
from torchfrontier.models.ags.method import AdjustmentState, Linearised
from torchfrontier.models.ags.nlgls import IteratedGLS

_OF_GMM = ("instruments", "instrument_lags", "output_lag")
METHOD_OPTIONS = {"gmm": (*_OF_GMM, "bandwidth"), "difference_gmm": (*_OF_GMM, "collapse"), "nlgls": ()}


@dataclass(frozen=True, kw_only=True)
class AGSOptions(Estimator):
    method: Literal["gmm", "nlgls", "difference_gmm"] = "gmm"
    speed: Literal["common", "firm"] = "common"
    time_effects: Literal["trend", "dummies"] = "trend"
    instruments: Literal["gmm1", "gmm2"] | Covariates | None = None
    instrument_lags: Annotated[int, Between(0, 20)] = 2
    output_lag: Annotated[int, Between(2, 20)] | None = 2
    bandwidth: Annotated[int, Between(0, 1000)] = 1
    collapse: bool = True
    trim: Trim = 0.0
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        for method, options in METHOD_OPTIONS.items():
            for option in options:
                if option not in METHOD_OPTIONS[self.method] and getattr(self, option) != getattr(AGSOptions, option):
                    raise SpecificationError(f"{option} belongs to {method=}. Leave it out, or change the method.")
        if self.method == "difference_gmm" and (self.speed == "firm" or self.instruments in ("gmm1", "gmm2")):
            raise SpecificationError(
                "speed='firm' and the instruments 'gmm1' and 'gmm2' need a long series for each firm, and do not go "
                "with method='difference_gmm'. Leave them out, or use method='gmm'."
            )
        if self.speed == "firm" and (self.instruments == "gmm1" or self.output_lag is None):
            raise SpecificationError(
                "A firm's own speed needs its own lagged output as an instrument. Use instruments='gmm2' with an "
                "output_lag, or speed='common'."
            )
        if self.speed == "firm" and self.cov_type == "cluster":
            raise SpecificationError(
                "Clustering by firm cannot measure the error of a firm's own speed. Use cov_type='newey_west'."
            )


def method_of(model: AGSOptions) -> TwoStep | IteratedGLS | DifferenceGMM:
    if model.method == "difference_gmm":
        return DifferenceGMM(model.instrument_lags, model.output_lag, model.collapse, model.max_iterations)
    if model.method == "nlgls":
        return IteratedGLS(model.max_iterations)
    crossed = model.instruments == "gmm2" or model.speed == "firm"
    return TwoStep(
        Instruments(model.instrument_lags, model.output_lag, crossed, crossed), model.bandwidth, model.max_iterations
    )


def lags_of(model: AGSOptions) -> LagStructure:
    if model.method == "difference_gmm":
        return LagStructure(2, model.time_effects == "dummies", differenced=True)
    lags = 1 if model.method == "nlgls" else max(1, model.instrument_lags, model.output_lag or 0)
    return LagStructure(lags, model.time_effects == "dummies", model.speed == "firm")


def equation_of(model: AGSOptions, observations: Observations, scaling: Scaling) -> Equation:
    y, x, z, pattern = observations
    variables = scaling.whitening(cost=model.cost).apply(y, x, pattern).variables
    direction = torch.nn.functional.normalize(scaling.factor[:, -1:], dim=-1, eps=0.0)
    output = (direction @ variables.flatten(2)).view_as(variables[:, :1])
    covariates = None
    if model.instruments not in (None, "gmm1", "gmm2"):
        values, nobs = named_columns(model, "z").values(z, pattern), pattern.nobs[:, None, None, None]
        values = pattern.observed(values - values.detach().sum((2, 3), keepdim=True) / nobs)
        sigma = (values.detach().square().sum((2, 3), keepdim=True) / nobs).sqrt()
        covariates = values / sigma.masked_fill(sigma == 0, 1.0)
    return Equation.of(lags_of(model), variables, output, covariates, pattern)


def members_at_once(model: AGSOptions, unit: Unit, x: Tensor) -> int:
    """How many members make up a unit of work, counting time dummies and the matrices of firms' speeds."""
    _, firms, periods, k = x.shape
    columns = k + (periods if model.time_effects == "dummies" else 1) + 1
    if isinstance(method := method_of(model), DifferenceGMM):
        instruments = (k + 1) * min(method.deepest, periods)
        moments = instruments * (1 if model.collapse else periods)
        return items_per_block(unit, firms * periods * (k + 2 + instruments) + moments**2, x.device)
    return items_per_block(unit, firms * (periods * columns + 10 * firms * (model.speed == "firm")), x.device)


def theta_covariance(model: AGSOptions, equation: Equation, linearised: Linearised, state: AdjustmentState) -> Tensor:
    cov = sandwich(model, lambda: linearised.information, linearised.scores, state.free, equation.rows)
    return cov.masked_fill(state.exact[:, None, None], 0.0)


def covariance_of_theta(
    model: AGSOptions, equation: Equation, state: AdjustmentState
) -> tuple[Tensor, Linearised | None]:
    """By any method, with the errors of the firms' constants if it estimates those."""
    if isinstance(method := method_of(model), DifferenceGMM):
        cov = method.covariance(equation, state, clustered=model.cov_type == "cluster")
        return cov.masked_fill(state.exact[:, None, None], 0.0), None
    linearised = method.linearise(equation, state)
    return theta_covariance(model, equation, linearised, state), linearised
