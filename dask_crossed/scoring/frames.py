"""What scoring takes and gives: frames, and series."""

from typing import TypeAlias

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.opening import is_paths, open_files
from dask_crossed.sources.reading import to_frame

Frame: TypeAlias = pd.DataFrame | dd.DataFrame
Series: TypeAlias = pd.Series | dd.Series


def as_frame(data: object, wanted: Wanted) -> Frame:
    """Frames as they are, an Arrow table in pandas, and files lazily."""
    if isinstance(data, pd.DataFrame | dd.DataFrame):
        return data
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.to_pandas(types_mapper=pd.ArrowDtype)
    if is_paths(data):
        return to_frame(open_files(data, wanted))
    raise CrossedError(
        f"Cannot score a {type(data).__name__}. Pass a pandas or Dask DataFrame, an Arrow table "
        f"or a path, with the columns {', '.join(repr(column.name) for column in wanted)}."
    )


def as_series(frame: Frame) -> Series:
    """The only column. Series lack `to_parquet`, so this one borrows its frame's."""
    series = frame[frame.columns[0]]
    object.__setattr__(series, "to_parquet", frame.to_parquet)
    return series
