"""The user's data as a frame to be scored, and which columns they have."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TypeAlias

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.engine.graph import no_records
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Column, Kind, Wanted, fold
from dask_crossed.sources.foreign import Stream, adopted, is_a
from dask_crossed.sources.frames import frame_columns
from dask_crossed.sources.opening import Files, beyond, is_paths, open_source, refuse_stale_files
from dask_crossed.sources.reading import to_frame

# Or those of Polars, which is no dependency.
Frame: TypeAlias = pd.DataFrame | dd.DataFrame


def is_polars(data: object) -> bool:
    """Whether this is a Polars frame, lazy or not."""
    return is_a(data, "polars", "DataFrame") or is_a(data, "polars", "LazyFrame")


def as_frame(data: object, wanted: Wanted, keep: Sequence[Hashable] = ()) -> Frame:
    """Frames as they are, other tables in memory as pandas, and the rest lazily."""
    data = Files(data) if is_paths(data) else adopted(data)
    named = {fold(column.name) for column in wanted}
    more = [Column(name, Kind.COVARIATE) for name in keep if fold(name) not in named]
    if isinstance(data, dd.DataFrame):
        if source := beyond(data, [*wanted, *more]):
            return to_frame(source)
        refuse_stale_files(data)
    if isinstance(data, pd.DataFrame | dd.DataFrame):
        return data
    if isinstance(data, pa.Table):
        return data.to_pandas(types_mapper=pd.ArrowDtype)
    data = as_typed(data) if isinstance(data, Files) else data
    return to_frame(open_source(data, [*wanted, *more]))


def as_typed(files: Files) -> Files:
    """Whether 7.0 is 7 depends on the labels of the fit, so it is left to their matching."""
    if files.text.numeric_labels is not None:
        return files
    return replace(files, text=replace(files.text, numeric_labels=False))


def inspectable(data: object) -> object:
    """The same records, in a form whose columns `has_columns` can look at without using it up."""
    return data if is_polars(data) else adopted(data)


def has_columns(data: object, wanted: Wanted) -> bool:
    """Whether all of these can be found."""
    data = adopted(data.clear() if is_polars(data) else data)  # type: ignore[attr-defined]
    data = data.schema.empty_table() if isinstance(data, Stream) else data
    try:
        frame_columns(no_records(as_frame(data, wanted)), wanted)
    except CrossedError:
        return False
    return True
