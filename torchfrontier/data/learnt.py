"""What a formula takes from the rows of a fit, so that it can treat other rows alike."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Learnt:
    """Lists of numbers or labels by name: the levels of a category, the mean behind `center`, a normalisation."""

    values: dict[str, list[Any]] = field(default_factory=dict)
    fixed: bool = False
    """Whether the fit is over, so that these are applied and not found."""

    def of(self, name: str, find: Callable[[], Iterable[Any]]) -> list[Any]:
        if not self.fixed:
            self.values[name] = list(find())
        return self.values[name]
