"""Stata, SPSS, SAS and Parquet files, whose columns have types already."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchfrontier.data.reading.cells import Cells, Column
from torchfrontier.data.reading.columns import dates_or_years, text_column, without_codes
from torchfrontier.data.reading.layout import check_distinct_names, renamed
from torchfrontier.data.reading.options import Options
from torchfrontier.data.reading.text import text_of, tidied
from torchfrontier.system.extras import from_extra


def read_stata(content: memoryview, options: Options) -> pd.DataFrame:
    """A column's labels replace its codes if each code has one of its own."""
    table = pd.read_stata(io.BytesIO(content), convert_categoricals=False, preserve_dtypes=False)
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        labelled = list(table.columns) if reader.value_labels() else []
    for name, labels in _labelled(content, labelled).items():
        if all(isinstance(label, str) for label in labels.cat.categories):
            table[name] = labels
    return _tidied(table, options)


def _labelled(content: memoryview, names: list[str]) -> dict[str, "pd.Series[Any]"]:
    """pandas refuses all columns if two codes of one share a label, so that one is found by halving."""
    if not names:
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):
            table = pd.read_stata(io.BytesIO(content), columns=names)
    except ValueError:
        half = len(names) // 2
        return _labelled(content, names[:half]) | _labelled(content, names[half:]) if half else {}
    return {str(name): table[name] for name in table.select_dtypes("category")}


def read_parquet(content: memoryview, options: Options) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    return _tidied((table.reset_index(levels) if levels else table).reset_index(drop=True), options)


def read_spss_or_sas(reader: str, extra: str, content: memoryview, options: Options) -> pd.DataFrame:
    """reader: the name of pyreadstat's function. Labels replace codes as in Stata."""
    pyreadstat = from_extra("pyreadstat", extra, f"Reading {extra.upper()} files")
    encoding = {"encoding": options.encoding} if options.encoding and reader != "read_por" else {}
    table, described = getattr(pyreadstat, reader)(io.BytesIO(content), **encoding)
    for name, labels in described.variable_value_labels.items():
        if len(set(labels.values())) == len(labels) and table[name].dropna().isin(labels).all():
            table[name] = pd.Categorical(table[name].map(labels), [labels[code] for code in sorted(labels)], True)
    return _tidied(table, options)


def as_cells(table: pd.DataFrame) -> Cells:
    """As a spreadsheet would hold it, for the options that rearrange a table."""

    def cells(column: "pd.Series[Any]") -> Column:
        text = text_of(column.astype(str).astype(object).where(column.notna(), None))
        if column.dtype.kind != "f":
            return Column(text)
        return Column(text, column.to_numpy(dtype=float, na_value=np.nan, copy=True))

    return Cells(list(table.columns), [cells(column) for _, column in table.items()], np.arange(len(table)) + 1)


def _tidied(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    names = renamed([" ".join(tidied(str(name)).split()) for name in table.columns], options)
    check_distinct_names(names)
    columns = {}
    for name, (_, column) in zip(names, table.items(), strict=True):
        kind = pd.api.types.infer_dtype(column)
        if kind == "string":
            column = text_column(text_of(column.astype(object).where(column.notna(), None)), options.missing)
        elif kind == "decimal":
            column = column.astype(float)
        elif kind in ("date", "datetime64"):
            column = dates_or_years(name, pd.to_datetime(column))
        column = without_codes(column, options)
        if column.dtype == np.float64 and (column.abs() < 2**53).all() and not (column % 1).any():
            column = column.astype(np.int64)
        columns[name] = column
    return pd.DataFrame(columns, copy=False)
