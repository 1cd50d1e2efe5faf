"""Three public panels that ship with the package: `names()`, `load(name)` and `describe(name)`."""

from importlib.resources import files as _files

import pandas as _pd

from torchfrontier.core import errors as _errors

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    return sorted(file.name.removesuffix(".csv") for file in _files(__name__).iterdir() if file.name.endswith(".csv"))


def load(name: str) -> _pd.DataFrame:
    """The data set, with a row for each firm and period."""
    with (_files(__name__) / f"{_known(name)}.csv").open("rb") as file:
        return _pd.read_csv(file)


def describe(name: str) -> str:
    """What the data set holds, column by column, and whom to credit for it."""
    return (_files(__name__) / f"{_known(name)}.txt").read_text(encoding="utf-8")


def _known(name: str) -> str:
    if name not in names():
        raise _errors.SpecificationError(_errors.unknown("data set", name, names()))
    return name
