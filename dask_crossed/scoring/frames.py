"""What scoring takes and gives: frames, and series."""

from typing import TypeAlias

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.engine.graph import no_records
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.frames import frame_columns
from dask_crossed.sources.opening import Files, is_paths, open_source
from dask_crossed.sources.reading import to_frame

Frame: TypeAlias = pd.DataFrame | dd.DataFrame
Series: TypeAlias = pd.Series | dd.Series


def as_frame(data: object, wanted: Wanted) -> Frame:
    """Frames as they are, an Arrow table in pandas, and files lazily."""
    if isinstance(data, pd.DataFrame | dd.DataFrame):
        return data
    if isinstance(data, pa.Table | pa.RecordBatch):
        return data.to_pandas(types_mapper=pd.ArrowDtype)
    if is_paths(data) or isinstance(data, Files):
        return to_frame(open_source(data, wanted))
    raise CrossedError(
        f"Cannot score a {type(data).__name__}. Pass a pandas or Dask DataFrame, an Arrow table "
        f"or a path, with the columns {', '.join(repr(column.name) for column in wanted)}."
    )


def has_columns(data: object, wanted: Wanted) -> bool:
    """Whether all of these can be found."""
    try:
        frame_columns(no_records(as_frame(data, wanted)), wanted)
    except CrossedError:
        return False
    return True


def as_series(frame: Frame) -> Series:
    """The only column. Series lack `to_parquet`, so this one borrows its frame's."""
    series = frame[frame.columns[0]]
    object.__setattr__(series, "to_parquet", frame.to_parquet)
    return series
