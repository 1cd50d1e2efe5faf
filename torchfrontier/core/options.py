"""Checking an estimator's options against their type annotations, so that each is declared once."""

from dataclasses import dataclass, fields
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from torchfrontier.core.errors import SpecificationError, unknown


@dataclass(frozen=True)
class Between:
    """Annotates a number that must lie in [low, high].

    Parameters
    ----------
    low : float
        The least value.
    high : float
        The greatest.

    Examples
    --------
    >>> from torchfrontier import extend
    >>> from typing import Annotated
    >>> Degree = Annotated[int, extend.Between(0, 12)]
    """

    low: float
    high: float


@dataclass(frozen=True)
class Among:
    """Annotates a one-sided formula whose terms are columns of the panel's x, or of its z."""

    tensor: Literal["x", "z"]
    response: bool = False
    """Whether it has a response after all, which is such a column too."""


Seed = Annotated[int, Between(0, 2**63 - 1)]


@cache
def option_types(owner: type) -> dict[str, Any]:
    """The annotation of each field of a dataclass."""
    hints = get_type_hints(owner, include_extras=True)
    return {field.name: hints[field.name] for field in fields(owner)}


def formula_options(model: Any) -> dict[str, tuple[str, str]]:
    """The options that are set to a formula: the text of each, and the tensor that it picks from."""
    owner: type = type(model)
    return {
        name: (getattr(model, name), mark.tensor)
        for name, annotation in option_types(owner).items()
        for kind in (annotation, *get_args(annotation))
        for mark in getattr(kind, "__metadata__", ())
        if isinstance(mark, Among) and "~" in str(getattr(model, name))
    }


def changed_options(model: Any) -> dict[str, Any]:
    """Those that differ from their defaults, so that an option added to a model later changes no description."""
    return {
        field.name: getattr(model, field.name) for field in fields(model) if getattr(model, field.name) != field.default
    }


def checked(name: str, value: Any, annotation: Any) -> Any:
    """The value as a plain Python object, if it is of the annotated kind."""
    if get_origin(annotation) in (Union, UnionType):
        return _checked_union(name, value, get_args(annotation))
    if get_origin(annotation) is Annotated:
        kind, limits = get_args(annotation)
        if isinstance(limits, Among):
            return _checked_equation(name, value) if limits.response else _checked_formula(name, value)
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


def _checked_union(name: str, value: Any, kinds: tuple[Any, ...]) -> Any:
    """A word is held to the first kind that lists words, and anything else to the first that does not."""
    if value is None and NoneType in kinds:
        return None
    kinds = tuple(kind for kind in kinds if kind is not NoneType)
    word = isinstance(value, str) and "~" not in value
    alike = [kind for kind in kinds if (get_origin(kind) is Literal) == word]
    return checked(name, value, (alike or kinds)[0])


def _checked_equation(name: str, value: Any) -> str:
    if not isinstance(value, str) or value.count("~") != 1 or not all(side.strip() for side in value.split("~")):
        raise SpecificationError(f"{name} must be a formula with a response, such as 'd ~ a + b', not {value!r}.")
    return value.strip()


def _checked_formula(name: str, value: Any) -> str:
    if isinstance(value, list | tuple) and all(isinstance(term, str) for term in value):
        value = " + ".join(value) or "1"
    if not isinstance(value, str) or "~" in value.lstrip()[1:] or not value.strip(" ~"):
        raise SpecificationError(f"{name} must be a formula without a response, such as '~ a + b', not {value!r}.")
    return "~ " + value.strip().removeprefix("~").strip()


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
