"""`torchfrontier.read`."""

import mmap
import os
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated

import pandas as pd

from torchfrontier.core.errors import DataError, FrontierError, FrontierWarning, SpecificationError
from torchfrontier.core.options import Between, checked
from torchfrontier.data.reading.archives import unpacked
from torchfrontier.data.reading.cells import Cells
from torchfrontier.data.reading.columns import typed
from torchfrontier.data.reading.delimited import read_delimited
from torchfrontier.data.reading.keys import filled_down, numbered
from torchfrontier.data.reading.layout import table_of
from torchfrontier.data.reading.options import DateOrder, Decimal, Options
from torchfrontier.data.reading.tables import as_cells, read_parquet, read_spss_or_sas, read_stata
from torchfrontier.data.reading.totals import without_totals
from torchfrontier.data.reading.wide import lengthened
from torchfrontier.data.reading.workbooks import read_workbook
from torchfrontier.system.files import opened

_WORTH_MAPPING = 2**24
_OLD_STATA = {bytes([version, order, 1]) for version in range(102, 116) for order in (0, 1, 2)}
_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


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
    names: str | Sequence[str] = (),
    wide: bool = False,
    series: str | Sequence[str] = (),
    periods: int | None = None,
    fill_down: str | Sequence[str] | None = None,
    percent: str | Sequence[str] = (),
    member: str | None = None,
) -> pd.DataFrame:
    """The table in a text, Excel, Stata, SPSS, SAS or Parquet file, packed or not, as people and agencies save them.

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
    names : list of str
        The columns' names, for a file that has none, or in place of its own.
    wide : bool
        True for a table with a column for each period, such as 2001 or output_2001. The result has a row for each
        firm and `year` (or `period`), and a column for each variable.
    series : str or list
        The columns of a wide table that say which variable a row holds. By default they are found from their names.
    periods : int, optional
        For a file without keys that lists all firms in one period, then all in the next, as DEAP's do: the number of
        periods. The columns `firm` and `period` are added.
    fill_down : str or list, optional
        Columns in which a blank means the value above. By default, those where a name stands beside the first of its
        rows alone, with a warning. An empty list fills none.
    percent : str or list
        Columns in which every number is a percentage, with a sign or without. They become fractions.
    member : str, optional
        The file to read in a zip archive of several.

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
        sheet=sheet,
        member=None if member is None else str(member),
        encoding=encoding,
        delimiter=delimiter,
        header_row=checked("header_row", header_row, Annotated[int, Between(1, 100_000)] | None),
        names=_texts(names),
        decimal=checked("decimal", decimal, Decimal | None),
        date_order=checked("date_order", date_order, DateOrder | None),
        identifiers=_texts(identifiers),
        missing=_texts(missing),
        percent=_texts(percent),
        fill_down=None if fill_down is None else _texts(fill_down),
        wide=checked("wide", wide, bool) or bool(_texts(series)),
        series=_texts(series),
        periods=checked("periods", periods, Annotated[int, Between(1, 10**6)] | None),
    )
    content, kind = _content(path), "an Excel workbook"  # the only kind that fails while it is being told apart
    try:
        content = unpacked(content, options.member)
        kind, reader = _reader(content[:600].tobytes())
        if sheet is not None and kind != "an Excel workbook":
            raise DataError(f"It is {kind}, which has no sheets. Leave sheet out.")
        return numbered(_table(reader(content, options), options), options.periods)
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


def _reader(start: bytes) -> tuple[str, Callable[[memoryview, Options], Cells | pd.DataFrame]]:
    """By the first bytes, since exports often have the wrong ending, such as .xls for text."""
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "an Excel workbook", read_workbook
    if start.startswith(b"PAR1") and b"\0" in start:
        return "a Parquet file", read_parquet
    if start.startswith(b"<stata_dta>") or start[:3] in _OLD_STATA:
        return "a Stata file", read_stata
    if start.startswith((b"$FL2", b"$FL3")):
        return "an SPSS file", partial(read_spss_or_sas, "read_sav", "spss")
    if b"SPSSPORT" in start.replace(b"\r", b"").replace(b"\n", b"")[456:464]:
        return "an SPSS file", partial(read_spss_or_sas, "read_por", "spss")
    if start.startswith(_SAS):
        return "a SAS file", partial(read_spss_or_sas, "read_sas7bdat", "sas")
    if start.startswith(b"HEADER RECORD*******LIB"):
        return "a SAS file", partial(read_spss_or_sas, "read_xport", "sas")
    return "a text file", read_delimited


def _table(found: Cells | pd.DataFrame, options: Options) -> pd.DataFrame:
    if isinstance(found, Cells):
        cells = filled_down(table_of(found, options), options)
    elif options.wide or options.fill_down or options.percent:
        cells = filled_down(as_cells(found), options)
    else:
        return found
    cells = without_totals(cells, options)
    return typed(lengthened(cells, options) if options.wide else cells, options)


def _texts(given: object) -> tuple[str, ...]:
    values = given if isinstance(given, list | tuple | set | frozenset | pd.Index) else [given]
    return tuple(str(value).strip() for value in values if value is not None)
