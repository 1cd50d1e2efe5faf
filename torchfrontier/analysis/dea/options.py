"""What `torchfrontier.dea` is asked for, and the combinations that mean nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from torchfrontier.analysis.dea.hull import Returns
from torchfrontier.analysis.dea.measures import Measure, Orientation, Side
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.options import Between, Seed, checked, checked_level, option_types
from torchfrontier.data.rivals import Frontier

Direction = Literal["own", "mean"] | Mapping[str, float | str]
Draws = Annotated[int, Between(2, 1_000_000)]


@dataclass(frozen=True)
class FrontierOptions:
    """Those that the Malmquist index has too."""

    rts: Returns
    frontier: Frontier
    bootstrap: Draws | None
    level: float
    seed: Seed
    progress: bool

    def __post_init__(self) -> None:
        owner: type = type(self)
        for name, kind in option_types(owner).items():
            if kind is not Any:
                object.__setattr__(self, name, checked(name, getattr(self, name), kind))
        checked_level(self.level)


@dataclass(frozen=True)
class MalmquistOptions(FrontierOptions):
    orientation: Side
    decompose: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.decompose and self.rts != "crs":
            raise SpecificationError(
                "decompose=True splits the index of constant returns, with the frontier of variable returns beside "
                f"it. Leave out rts={self.rts!r}."
            )
        if self.bootstrap and self.frontier != "period":
            raise SpecificationError(
                f"The index's bootstrap redraws two periods at a time. Leave out frontier={self.frontier!r}."
            )


@dataclass(frozen=True)
class DeaOptions(FrontierOptions):
    measure: Measure
    orientation: Orientation
    direction: Any
    super_efficiency: bool
    slacks: bool
    shadow_prices: bool
    returns_to_scale: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.direction, Mapping):
            checked("direction", self.direction, Literal["own", "mean"])
        if self.direction != "own" and self.measure != "directional":
            raise SpecificationError("direction belongs to the directional measure. Pass measure='directional' too.")
        if self.orientation == "both" and self.measure == "radial":
            raise SpecificationError(
                "A radial measure scales inputs or outputs. For both, pass measure='directional' or 'slack_based'."
            )
        if self.rts == "fdh" and (self.shadow_prices or self.returns_to_scale):
            raise SpecificationError(
                "The free disposal hull is not convex, and has neither shadow prices nor a single kind of returns at "
                "a firm. Use rts='vrs' for those."
            )
        if self.bootstrap:
            self.require_plain_scores("bootstrap")

    def require_plain_scores(self, needed_by: str) -> None:
        if self.measure != "radial" or self.super_efficiency:
            given = "super_efficiency=True" if self.super_efficiency else f"measure={self.measure!r}"
            raise SpecificationError(
                f"{needed_by} redraws radial distances from the frontier of all firms. Leave out {given}."
            )

    @property
    def side(self) -> Side:
        """That of a radial measure."""
        return "input" if self.orientation == "input" else "output"
