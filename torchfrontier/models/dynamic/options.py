"""The options of the dynamic frontier, and the rule of integration that they choose."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics.batching import Record
from torchfrontier.core.options import Between, Seed
from torchfrontier.core.records import Residuals
from torchfrontier.core.terms import Covariates
from torchfrontier.models.dynamic import accuracy
from torchfrontier.models.dynamic.paths import Paths
from torchfrontier.models.dynamic.quadrature.process import Link
from torchfrontier.models.dynamic.quadrature.rules import Adaptive, Fixed, Rule

_USUAL_NODES = {"adaptive": 32, "gauss_hermite": 64, "importance": 500}
_MOST_NODES = {"adaptive": 128, "gauss_hermite": 500, "importance": 2000}


@dataclass(frozen=True, kw_only=True)
class DynamicOptions(LikelihoodEstimator):
    stationary: bool = False
    link: Link = "logit"
    delta: Covariates | None = None
    effects: Literal["smoothed", "filtered"] = "smoothed"
    integration: Literal["adaptive", "gauss_hermite", "importance"] = "adaptive"
    nodes: Annotated[int, Between(4, 2000)] | None = None
    seed: Seed | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is not None and self.integration != "importance":
            raise SpecificationError("seed belongs to integration='importance'. Pass that too, or leave seed out.")
        if (self.nodes or 0) > (most := _MOST_NODES[self.integration]):
            raise SpecificationError(
                f"nodes must be at most {most} with integration={self.integration!r}, not {self.nodes}. For more "
                "accuracy leave out both options, and the rule is refined until it is accurate."
            )


def chosen_rule(model: DynamicOptions) -> Rule | None:
    """The rule that the options fix, if they do."""
    nodes = model.nodes or _USUAL_NODES[model.integration]
    if model.integration == "adaptive":
        return None if model.nodes is None else Adaptive.of(nodes)
    return Fixed.sampled(nodes, model.seed or 0) if model.integration == "importance" else Fixed.gauss_hermite(nodes)


def unverified_rules(model: DynamicOptions) -> tuple[Rule, Rule]:
    """For a module's likelihood and for its scores."""
    usual = Adaptive.of(_USUAL_NODES["adaptive"])
    chosen = chosen_rule(model) or usual
    return chosen, chosen if isinstance(chosen, Adaptive) else usual


def by_rule(
    model: DynamicOptions, function: Callable[[Rule, Any], Record], quadrature_level: Tensor, record: Any
) -> Record:
    """With the rule of each member's likelihood."""
    chosen = chosen_rule(model)
    return accuracy.by_level(function, quadrature_level, record) if chosen is None else function(chosen, record)


class Quadrature(NamedTuple):
    """A fit's state."""

    level: Tensor  # of the rule that was verified
    error: Tensor  # of the log-likelihood
    point: Tensor  # of the search
    scale: Tensor  # of the response


def paths_of(model: DynamicOptions, at: Residuals[Any]) -> Paths:
    """A module has no verified level, since it may not branch."""
    return Paths.of(at.values, at.pattern.mask, at.params, model.link, traceable=not isinstance(at.state, Quadrature))
