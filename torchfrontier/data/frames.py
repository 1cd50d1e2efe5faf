"""Tables of other libraries as pandas DataFrames."""

from typing import Any, Protocol, TypeAlias

import pandas as pd

from torchfrontier.core.errors import DataError


class ArrowTable(Protocol):
    """Any table that can hand its columns to Arrow, as those of Polars and Arrow itself can."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...

    def __len__(self) -> int: ...


AnyFrame: TypeAlias = pd.DataFrame | ArrowTable


def is_frame(data: object) -> bool:
    """A lazy table has no length, and a single column has no columns."""
    kind = type(data)
    return isinstance(data, pd.DataFrame) or all(hasattr(kind, n) for n in ("__arrow_c_stream__", "__len__", "columns"))


def as_pandas(data: object, argument: str = "data") -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not is_frame(data):
        remedy = "Read a file with torchfrontier.read, or pass tensors to torchfrontier.Panel."
        raise DataError(
            f"{argument} must be a pandas DataFrame, or a Polars or Arrow table, not {type(data).__name__}. "
            + ("Call its collect() first." if hasattr(data, "collect") else remedy)
        )
    import pyarrow as pa

    table = pa.table(data)
    for place, field in enumerate(table.schema):
        if pa.types.is_decimal(field.type):
            table = table.set_column(place, field.name, table.column(place).cast(pa.float64()))
        elif pa.types.is_dictionary(field.type):  # Polars' codes are unsigned, which older Arrows cannot hand to pandas
            signed = pa.dictionary(pa.int64(), field.type.value_type, field.type.ordered)
            table = table.set_column(place, field.name, table.column(place).cast(signed))
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    for place, kind in enumerate(frame.dtypes):  # categories come in the order of the rows, which must not matter
        if isinstance(kind, pd.CategoricalDtype) and not kind.ordered:
            frame.isetitem(place, frame.iloc[:, place].cat.reorder_categories(kind.categories.sort_values()).array)
    return frame
