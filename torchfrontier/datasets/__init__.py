"""Public data sets that ship with the package: `names()`, `load(name)` and `describe(name)`."""

from importlib.resources import files as _files

import pandas as _pd

from torchfrontier.core import errors as _errors

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The data sets that come with the library.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> tfr.datasets.names()
    ['rice_farms', 'us_airlines', 'us_electricity', 'us_states']
    """
    return sorted(file.name.removesuffix(".csv") for file in _files(__name__).iterdir() if file.name.endswith(".csv"))


def load(name: str) -> _pd.DataFrame:
    """The data set, with a row for each firm and period.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    DataFrame
        A fresh copy.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> tfr.datasets.load("us_airlines").shape
    (90, 6)
    """
    with (_files(__name__) / f"{_known(name)}.csv").open("rb") as file:
        return _pd.read_csv(file)


def describe(name: str) -> str:
    """What the data set holds, column by column, and whom to credit for it.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> "year" in tfr.datasets.describe("us_states")
    True
    """
    return (_files(__name__) / f"{_known(name)}.txt").read_text(encoding="utf-8")


def _known(name: str) -> str:
    if name not in names():
        raise _errors.SpecificationError(_errors.unknown("data set", name, names()))
    return name
