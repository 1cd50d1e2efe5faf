"""The options of the Kalman filter estimator, and what follows from them."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.options import Between
from torchfrontier.core.relative import Trim
from torchfrontier.core.terms import Covariates, Regressors, Terms
from torchfrontier.models.kalman.dynamics import DYNAMICS, Dynamics, Name


@dataclass(frozen=True, kw_only=True)
class KalmanOptions(LikelihoodEstimator):
    dynamics: Name = "level"
    effects: Literal["smoothed", "filtered"] = "smoothed"
    trim: Trim = 0.0
    prior_variance: Annotated[float, Between(1, 1e12)] | None = None
    square_root: bool = False
    method: Literal["ml", "differences"] = "ml"
    endogenous: Regressors | None = None
    instruments: Covariates | None = None
    initial: Literal["diffuse", "estimated"] = "diffuse"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.initial == "estimated" and (self.dynamics, self.method, self.prior_variance) != ("level", "ml", None):
            raise SpecificationError(
                "initial='estimated' is for dynamics='level' by maximum likelihood, without prior_variance. Leave "
                "those options out, or use stationary_ar1, whose start follows from its dynamics."
            )
        if dynamics_of(self).stationary and self.prior_variance is not None:
            raise SpecificationError("stationary_ar1 has no diffuse state. Leave prior_variance out, or use ar1.")
        if self.method == "differences" and dynamics_of(self).free_rho:
            raise SpecificationError(
                f"Differences do not remove the effects of {self.dynamics}. Use dynamics='level', 'drift' or 'trend'."
            )
        if (self.endogenous is None) != (self.instruments is None):
            raise SpecificationError(
                "endogenous and instruments go together, as in endogenous='~ log(labour)', instruments='~ log(wage)'."
            )
        if has_first_step(self) and self.cov_type == "opg":
            raise SpecificationError("cov_type='opg' cannot allow for a first step. Use 'hessian' or 'cluster'.")


def dynamics_of(model: KalmanOptions) -> Dynamics:
    if model.initial == "estimated":
        return Dynamics(0, False, False, 3, "firms' effects are constant random effects.", estimated_start=True)
    return DYNAMICS[model.dynamics]._replace(prior_variance=model.prior_variance, square_root=model.square_root)


def has_first_step(model: KalmanOptions) -> bool:
    return model.method == "differences" or model.endogenous is not None


def controlled(model: KalmanOptions) -> tuple[int, ...]:
    """The regressors that have a control function."""
    return Terms.of(model.endogenous, "x").columns if model.endogenous and model.method == "ml" else ()


def second_step(model: KalmanOptions) -> KalmanOptions:
    return replace(model, method="ml", endogenous=None, instruments=None)
