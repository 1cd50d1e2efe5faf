"""Reading a delimited text file without changing what it says."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.core.errors import DataError
from torchfrontier.core.files import text_encoding

MISSING = ["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DELIMITERS = ",;\t|"
_SAVE_AS = "Save it as CSV in UTF-8, with one header row and decimal points."


def read_csv(path: Path, *, identifiers: Collection[str]) -> pd.DataFrame:
    """The file as a table. Identifiers other than plain integers stay text: 007 keeps its zeros, and NA is a name."""
    try:
        encoding = text_encoding(path)
        delimiter, names = _header(path, encoding)
        text = [name for name in names if name in identifiers]
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # such as for rows longer than the header
            data = pd.read_csv(
                path,
                sep=delimiter,
                encoding=encoding,
                header=0,
                names=names,
                index_col=False,
                dtype=dict.fromkeys(text, str),
                keep_default_na=False,
                na_values={name: [""] if name in identifiers else MISSING for name in names},
                skipinitialspace=True,
                low_memory=False,
                compression=None,
            )
    except UnicodeError:
        raise DataError(f"{path} is not text in UTF-8 or UTF-16. {_SAVE_AS}") from None
    except (pd.errors.ParserError, pd.errors.ParserWarning, csv.Error) as error:
        reason = str(error).strip().removeprefix("Error tokenizing data. C error: ").rstrip(".")
        raise DataError(f"{path} cannot be read as a table: {reason}. {_SAVE_AS}") from None
    for name in data.select_dtypes(exclude=["number", "bool"]):
        data[name] = _tidied(data[name], identifier=name in identifiers)
    return data.dropna(how="all")


def _tidied(column: "pd.Series[Any]", *, identifier: bool) -> "pd.Series[Any]":
    codes, distinct = pd.factorize(column)
    values = [(value.replace("\xa0", " ").strip() or None) if isinstance(value, str) else value for value in distinct]
    if identifier and all(value is None or _PLAIN_INTEGER.fullmatch(value) for value in values):
        numbers = np.array([None if value is None else int(value) for value in (*values, None)], dtype=object)
        return pd.Series(numbers[codes], column.index, dtype="Int64")
    return pd.Series(np.array([*values, None], dtype=object)[codes], column.index).infer_objects()


def _header(path: Path, encoding: str) -> tuple[str, list[str]]:
    """The delimiter, and the names of the columns."""
    with path.open(encoding=encoding) as file:
        line = next((line for line in file if line.strip()), None)
    if line is None:
        raise DataError(f"{path} is empty. It needs a header row and a row for each firm and period.")
    if "\0" in line:
        raise UnicodeError
    splits = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for mark in _DELIMITERS}
    delimiter = max(splits, key=lambda mark: len(splits[mark]))
    names = [name.strip() or f"Unnamed: {index}" for index, name in enumerate(splits[delimiter])]
    name, repeats = Counter(names).most_common(1)[0]
    if repeats > 1:
        raise DataError(f"{path} has {repeats} columns named {name!r}. Rename or drop all but one.")
    return delimiter, names
