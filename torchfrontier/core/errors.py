"""The library's errors and warnings. A message names the cause, the place and the remedy."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

_MOST_CHOICES_LISTED = 25


class FrontierError(Exception):
    """Base class of every error that the library raises on purpose.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> issubclass(tfr.DataError, tfr.FrontierError)
    True
    """


class SpecificationError(FrontierError, ValueError):
    """The model, an option or the formula is not valid.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> try:
    ...     tfr.estimator("css", degree=-1)
    ... except tfr.SpecificationError as error:
    ...     print(error)
    degree must be between 0 and 12, not -1.
    """


class DataError(FrontierError, ValueError):
    """The data cannot be used as they are.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> try:
    ...     tfr.read("nowhere.csv")
    ... except tfr.DataError:
    ...     print("no such file")
    no such file
    """


class MissingFileError(DataError, FileNotFoundError):
    """A file that was named is not there."""


class UnknownKeyError(FrontierError, KeyError):
    """A mapping has no such entry."""

    __str__ = Exception.__str__


class FrontierWarning(UserWarning):
    """Base class of the library's warnings.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", tfr.FrontierWarning)  # a doubtful fit would now stop a script
    """


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """The message for a name that is not among the valid ones, with the nearest of them."""
    choices = [str(choice) for choice in valid]
    folded = {choice.strip().casefold(): choice for choice in choices}
    nearest = [repr(folded[match]) for match in get_close_matches(str(name).casefold(), folded, n=2)]
    hint = f" Did you mean {' or '.join(nearest)}?" if nearest else ""
    listed = ", ".join(choices[:_MOST_CHOICES_LISTED]) + (", …" if len(choices) > _MOST_CHOICES_LISTED else "")
    return f"Unknown {kind} {name!r}.{hint} Choose from: {listed}."


def count(number: int, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def shorten(text: str, most: int = 200) -> str:
    """The user's text, at a length that suits a message or a label."""
    return text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-((most - 1) // 3) :]}"


def warn(message: str) -> None:
    """Issue a FrontierWarning that points to the caller's line, not to the library's."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchfrontier."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FrontierWarning, stacklevel=depth)
