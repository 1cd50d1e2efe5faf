"""`torchfrontier.read`."""

import mmap
import os
from collections.abc import Callable, Sequence
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated

import pandas as pd

from torchfrontier.core.errors import DataError, FrontierError, FrontierWarning, SpecificationError
from torchfrontier.core.options import Between, checked
from torchfrontier.data.reading.columns import typed
from torchfrontier.data.reading.delimited import read_delimited
from torchfrontier.data.reading.layout import table_of
from torchfrontier.data.reading.options import DateOrder, Decimal, Options
from torchfrontier.data.reading.tables import read_parquet, read_stata
from torchfrontier.data.reading.workbooks import read_workbook
from torchfrontier.system.files import opened

_WORTH_MAPPING = 2**24
_OLD_STATA = {bytes([version, order, 1]) for version in range(102, 116) for order in (0, 1, 2)}


def read(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_row: int | None = None,
    decimal: Decimal | None = None,
    date_order: DateOrder | None = None,
    identifiers: str | Sequence[str] = (),
    missing: str | float | Sequence[str | float] = (),
) -> pd.DataFrame:
    """The table in a CSV, TSV, Excel, Stata or Parquet file, as people save them.

    The file's form is found from its content. Where that leaves two readings, the error names one of these:

    Parameters
    ----------
    path : str or path
        The file.
    sheet : str or int, optional
        A workbook's sheet, by its name or its place from 1.
    encoding, delimiter : str, optional
        Those of a text file, such as "cp1250" and ";".
    header_row : int, optional
        The row of the columns' names, from 1.
    decimal : {".", ","}, optional
        "." or ",". The other then separates thousands.
    date_order : {"dmy", "mdy"}, optional
        "dmy" or "mdy", for dates such as 01/02/2003.
    identifiers : str or list
        Columns of names, which stay text unless all are plain integers, and in which only a blank is missing. Codes
        with leading zeros, and NA among other names, are kept without it.
    missing : str or float or list
        More marks for a missing value, such as -999 or "NA", in every column.

    Returns
    -------
    DataFrame
        With numbers as numbers.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> _ = (folder / "costs.csv").write_text("firm;year;cost\\nA;2020;1,5\\nB;2020;2,25\\n")
    >>> tfr.read(folder / "costs.csv")["cost"].tolist()
    [1.5, 2.25]
    """
    if not isinstance(sheet, str | Integral | None) or not isinstance(encoding, str | None):
        raise SpecificationError(f"sheet must be a name or a number and encoding a name, not {sheet!r}, {encoding!r}.")
    delimiter = {"\\t": "\t", "tab": "\t"}.get(str(delimiter), delimiter)
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter.encode()) == 1):
        raise SpecificationError(f"delimiter must be one character, such as ';' or 'tab', not {delimiter!r}.")
    if delimiter is not None and (delimiter.isalnum() or delimiter in '"\r\n\0'):
        raise SpecificationError(f"{delimiter!r} cannot separate columns. Use a delimiter such as ';' or 'tab'.")
    options = Options(
        sheet,
        encoding,
        delimiter,
        checked("header_row", header_row, Annotated[int, Between(1, 100_000)] | None),
        checked("decimal", decimal, Decimal | None),
        checked("date_order", date_order, DateOrder | None),
        _texts(identifiers),
        _texts(missing),
    )
    content = _content(path)
    kind, reader = _reader(content[:100].tobytes())
    try:
        if sheet is not None and kind != "an Excel workbook":
            raise DataError(f"It is {kind}, which has no sheets. Leave sheet out.")
        return reader(content, options)
    except DataError as error:
        raise DataError(f"{Path(path)} cannot be read. {error}") from None
    except (FrontierError, FrontierWarning, MemoryError, ImportError):
        raise
    except Exception as error:  # the readers of binary formats fail in many ways of their own
        if kind == "a text file":
            raise
        raise DataError(
            f"{Path(path)} starts like {kind}, but is damaged or has a password ({type(error).__name__}: "
            f"{str(error)[:100].strip('. ')}). Save it again, or export it as CSV."
        ) from error


def _content(path: str | PathLike[str]) -> memoryview:
    with opened(path) as file:
        if os.fstat(file.fileno()).st_size < _WORTH_MAPPING:
            return memoryview(file.read())
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def _reader(start: bytes) -> tuple[str, Callable[[memoryview, Options], pd.DataFrame]]:
    """By the first bytes, since exports often have the wrong ending, such as .xls for text."""
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "an Excel workbook", lambda content, options: typed(table_of(read_workbook(content, options)), options)
    if start.startswith(b"PAR1") and b"\0" in start:
        return "a Parquet file", read_parquet
    if start.startswith(b"<stata_dta>") or start[:3] in _OLD_STATA:
        return "a Stata file", read_stata
    return "a text file", lambda content, options: typed(table_of(read_delimited(content, options)), options)


def _texts(given: object) -> tuple[str, ...]:
    values = given if isinstance(given, list | tuple | set | frozenset | pd.Index) else [given]
    return tuple(str(value).strip() for value in values if value is not None)
