"""Writing a table as Parquet."""

import json
from pathlib import Path

import pandas as pd
from arro3.core import Array, DataType, RecordBatch, Table
from arro3.io import write_parquet

_ROWS_AT_ONCE = 200_000


def write_table(table: pd.DataFrame, path: Path) -> None:
    """pandas reads it back with the same types."""
    batches = [
        RecordBatch.from_pydict(
            {name: _array(column) for name, column in table[first : first + _ROWS_AT_ONCE].items()}
        )
        for first in range(0, max(len(table), 1), _ROWS_AT_ONCE)
    ]
    # Without this, pandas would make floats of whole numbers with gaps.
    gappy = [
        {"name": name, "field_name": name, "pandas_type": "int64", "numpy_type": "Int64"}
        for name, dtype in table.dtypes.items()
        if dtype == "Int64"
    ]
    hints = {"index_columns": [], "columns": [column | {"metadata": None} for column in gappy]}
    whole = Table.from_batches(batches)
    whole = whole.with_schema(whole.schema.with_metadata({"pandas": json.dumps(hints)}))
    write_parquet(whole, path, compression="snappy")


def _array(column: pd.Series) -> Array:
    known = column.notna()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        microseconds = column.dt.as_unit("us").astype("int64").astype("Int64").where(known)
        return _array(microseconds).cast(DataType.timestamp("us", tz="UTC"))
    values = column.astype(object).where(known, None).tolist()
    kinds = {"i": DataType.int64(), "f": DataType.float64(), "b": DataType.bool()}
    array = Array(values, kinds.get(column.dtype.kind, DataType.string()))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return array.cast(DataType.dictionary(DataType.int32(), DataType.string()))
    return array
