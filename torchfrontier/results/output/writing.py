"""`torchfrontier.write`."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import pandas as pd

from torchfrontier.core.errors import SpecificationError, unknown
from torchfrontier.data.frames import as_pandas, is_frame
from torchfrontier.data.rows import plain
from torchfrontier.results.output.spreadsheets import to_csv, to_excel
from torchfrontier.results.output.summary import Block, Summary, number
from torchfrontier.results.output.word import to_word
from torchfrontier.system.files import as_path, write_file

_DOCUMENTS: dict[str, Callable[[Summary], str]] = {
    "txt": str,
    "md": Summary.to_markdown,
    "tex": Summary.to_latex,
    "html": lambda summary: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{summary.to_html()}',
}


def write(table: Any, path: str | PathLike[str]) -> None:
    """Write a summary or a DataFrame in the form that the path's ending names, replacing a file that is there.

    .csv and .xlsx keep all of a DataFrame's digits; .txt, .md, .tex, .html and .docx round it as summaries do. Its
    index is written if it has a name or holds text. For .xlsx, `table` may map the names of sheets to tables.

    Parameters
    ----------
    table : Summary, DataFrame or dict
        What is written.
    path : str or path
        The file.

    Returns
    -------
    None

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> result = tfr.fit(formula, farms, entity="id", time="season", model="fe")
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> tfr.write(result.summary(), folder / "estimates.tex")
    >>> tfr.write(result.ranking(), folder / "ranking.csv")
    """
    write_file(path, rendered(table, as_path(path).suffix.lower().removeprefix(".")))


def rendered(table: Any, ending: str) -> bytes:
    if ending == "xlsx":
        tables = table if isinstance(table, dict) and table else {"table": table}
        return to_excel({str(name): _flat(part) for name, part in tables.items()})
    if ending == "csv":
        return to_csv(_flat(table))
    if ending == "docx":
        return to_word(readable(table))
    if ending not in _DOCUMENTS:
        raise SpecificationError(
            unknown("file ending", f".{ending}", [f".{name}" for name in ("csv", "xlsx", "docx", *_DOCUMENTS)])
        )
    return f"{_DOCUMENTS[ending](readable(table))}\n".encode()


def readable(table: Any) -> Summary:
    flat = _flat(table)
    if isinstance(flat, Summary):
        return flat
    columns = [column for _, column in flat.items()]
    names = tuple(place for place, column in enumerate(columns) if column.dtype.kind not in "iuf")
    return Summary(
        "",
        [],
        [Block(list(map(plain, flat.columns)), list(map(list, zip(*map(_texts, columns), strict=True))), names=names)],
        [],
    )


def _texts(column: "pd.Series[Any]") -> list[str]:
    """Floats that are all whole, and not all scores of 1, are years or counts."""
    known = column.dropna()
    fractional = column.dtype.kind == "f" and not (known.abs().max() > 1 and (known % 1 == 0).all())
    return [
        "" if absent else number(v) if fractional else plain(v) for v, absent in zip(column, column.isna(), strict=True)
    ]


def _flat(table: Any) -> pd.DataFrame | Summary:
    if isinstance(table, Summary):
        return table
    if isinstance(table, pd.Series):
        table = table.to_frame("value" if table.name is None else table.name)
    if not is_frame(table):
        sheets = " Only .xlsx holds several, in a dict." if isinstance(table, Mapping) else ""
        raise SpecificationError(
            f"write takes a summary or a DataFrame, such as result.summary() or result.ranking(), not "
            f"{type(table).__name__}.{sheets}"
        )
    table = as_pandas(table)
    if table.columns.nlevels > 1:
        table = table.set_axis([" ".join(map(plain, parts)).strip() for parts in table.columns], axis=1)
    index = table.index
    kept = [
        n for n, name in enumerate(index.names) if name is not None or index.get_level_values(n).dtype.kind not in "iu"
    ]
    table = table.rename_axis(index=["" if name is None else name for name in index.names])
    flat: pd.DataFrame = table.reset_index(kept, allow_duplicates=True) if kept else table
    return flat
