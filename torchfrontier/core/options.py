"""Checking an estimator's options against their type annotations, so that each is declared once."""

from dataclasses import dataclass, fields
from functools import cache
from numbers import Integral, Real
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from torchfrontier.core.errors import SpecificationError, unknown


@dataclass(frozen=True)
class Between:
    """Annotates a number that must lie in [low, high]."""

    low: float
    high: float


Seed = Annotated[int, Between(0, 2**63 - 1)]


@cache
def option_types(owner: type) -> dict[str, Any]:
    """The annotation of each field of a dataclass."""
    hints = get_type_hints(owner, include_extras=True)
    return {field.name: hints[field.name] for field in fields(owner)}


def changed_options(model: Any) -> dict[str, Any]:
    """Those that differ from their defaults, so that an option added to a model later changes no description."""
    return {
        field.name: getattr(model, field.name) for field in fields(model) if getattr(model, field.name) != field.default
    }


def checked(name: str, value: Any, annotation: Any) -> Any:
    """The value as a plain Python object, if it is of the annotated kind."""
    if get_origin(annotation) is Annotated:
        kind, limits = get_args(annotation)
        number = checked(name, value, kind)
        if not limits.low <= number <= limits.high:
            raise SpecificationError(f"{name} must be between {limits.low:,} and {limits.high:,}, not {value!r}.")
        return number
    if get_origin(annotation) is Literal:
        if not isinstance(value, str) or value not in get_args(annotation):
            raise SpecificationError(unknown(name, value, get_args(annotation)))
        return str(value)
    accepted, wording = _KINDS[annotation]
    if not isinstance(value, accepted) or (annotation is not bool and isinstance(value, bool)):
        raise SpecificationError(f"{name} must be {wording}, not {value!r}.")
    return annotation(value)


_KINDS: dict[type, tuple[Any, str]] = {
    bool: (bool | np.bool_, "True or False"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
}


def checked_level(level: float) -> float:
    """The coverage of an interval."""
    level = float(checked("level", level, float))
    if not 0 < level < 1:
        raise SpecificationError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return level
