"""DataFrames as parts of a summary."""

import pandas as pd

from torchfrontier.data.rows import plain
from torchfrontier.results.output.summary import Block, number


def described(table: pd.DataFrame) -> Block:
    """The distribution of each column of numbers."""
    rows = [
        [str(name), f"{values.count():,}", *map(number, values.agg(["mean", "std", "min", "median", "max"]))]
        for name, values in ((name, column.dropna()) for name, column in table.select_dtypes("number").items())
    ]
    return Block(["", "Rows", "Mean", "Std. dev.", "Min", "Median", "Max"], rows)


def listed(table: pd.DataFrame) -> Block:
    """The index as names, and the columns as numbers."""
    names = table.index.to_frame().to_numpy(object)
    cells = [column.map(number if column.dtype.kind == "f" else "{:,}".format) for _, column in table.items()]
    rows = [[*map(plain, keys), *values] for keys, *values in zip(names, *cells, strict=True)]
    return Block([*map(plain, table.index.names), *table.columns], rows, names=tuple(range(table.index.nlevels)))
