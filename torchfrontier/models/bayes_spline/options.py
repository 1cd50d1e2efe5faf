"""The options of the Bayesian smooth effects."""

from dataclasses import dataclass
from typing import Annotated

from torchfrontier.core.estimator import Estimator
from torchfrontier.core.numerics.roughness import Penalty
from torchfrontier.core.options import Between, Seed
from torchfrontier.core.relative import Trim

_Sigma = Annotated[float, Between(1e-100, 1e100)]


@dataclass(frozen=True, kw_only=True)
class BayesSplineOptions(Estimator):
    differences: Annotated[int, Between(1, 2)] = 1
    sigma_v: _Sigma | None = None
    omega: _Sigma | None = None
    chains: Annotated[int, Between(1, 1000)] = 8
    draws: Annotated[int, Between(8, 1_000_000)] = 250
    warmup: Annotated[int, Between(1, 1_000_000)] = 25
    seed: Seed = 0
    trim: Trim = 0.0


def penalty_of(model: BayesSplineOptions) -> Penalty:
    return "first_differences" if model.differences == 1 else "second_differences"
