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
from torchfrontier.core.sample import Observations, Scaling
from torchfrontier.core.terms import Covariates
from torchfrontier.models.ags.equation import Equation, LagStructure
from torchfrontier.models.ags.gmm import TwoStep
from torchfrontier.models.ags.instruments import Instruments
from torchfrontier.models.ags.method import AdjustmentState, Linearised
from torchfrontier.models.ags.nlgls import IteratedGLS

GMM_OPTIONS = ("instruments", "instrument_lags", "output_lag", "bandwidth")


@dataclass(frozen=True, kw_only=True)
class AGSOptions(Estimator):
    method: Literal["gmm", "nlgls"] = "gmm"
    speed: Literal["common", "firm"] = "common"
    time_effects: Literal["trend", "dummies"] = "trend"
    instruments: Literal["gmm1", "gmm2"] | Covariates | None = None
    instrument_lags: Annotated[int, Between(0, 20)] = 2
    output_lag: Annotated[int, Between(2, 20)] | None = 2
    bandwidth: Annotated[int, Between(0, 1000)] = 1
    max_iterations: Annotated[int, Between(1, 1_000_000)] = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in GMM_OPTIONS:
            if self.method == "nlgls" and getattr(self, option) != getattr(AGSOptions, option):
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


def method_of(model: AGSOptions) -> TwoStep | IteratedGLS:
    if model.method == "nlgls":
        return IteratedGLS(model.max_iterations)
    crossed = model.instruments == "gmm2" or model.speed == "firm"
    return TwoStep(
        Instruments(model.instrument_lags, model.output_lag, crossed, crossed), model.bandwidth, model.max_iterations
    )


def lags_of(model: AGSOptions) -> LagStructure:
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
    return items_per_block(unit, firms * (periods * columns + 10 * firms * (model.speed == "firm")), x.device)


def theta_covariance(model: AGSOptions, equation: Equation, linearised: Linearised, state: AdjustmentState) -> Tensor:
    cov = sandwich(model, lambda: linearised.information, linearised.scores, state.free, equation.rows)
    return cov.masked_fill(state.exact[:, None, None], 0.0)
