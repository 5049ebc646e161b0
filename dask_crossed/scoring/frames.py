"""What scoring takes and gives: frames of pandas, Dask and Polars, and series."""

import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.engine.graph import no_records
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Column, Kind, Wanted, find, fold
from dask_crossed.sources.foreign import Stream, adopted, is_a
from dask_crossed.sources.frames import frame_columns, to_arrow, wanted_only
from dask_crossed.sources.opening import Files, beyond, is_paths, open_source, refuse_stale_files
from dask_crossed.sources.reading import to_frame

# Or those of Polars, which is no dependency.
Frame: TypeAlias = pd.DataFrame | dd.DataFrame
Series: TypeAlias = pd.Series | dd.Series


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


def with_polars(
    frame: Any,
    score: Callable[[pa.Table], pd.DataFrame],
    wanted: Wanted,
    keep: Sequence[Hashable],
    in_batches: bool,
) -> Any:
    """Score a Polars frame into one of its kind. A lazy one is scored `in_batches` if it may be."""
    names = frame.collect_schema().names()
    kept = list(dict.fromkeys(names[find(name, names, " to keep")] for name in keep))

    def scored(part: Any) -> Any:
        # Without any column, a table would lose its length.
        table = to_arrow(wanted_only(part, wanted) if wanted else part.with_row_index("")[[""]])
        # Kept columns only hold their places, as their types may not survive Arrow and pandas.
        for name in set(kept) - set(table.column_names):
            table = table.append_column(name, pa.nulls(len(table), pa.bool_()))
        scores = pa.Table.from_pandas(score(table), preserve_index=False)
        return sys.modules["polars"].from_arrow(scores).with_columns(part[name] for name in kept)

    if not is_a(frame, "polars", "LazyFrame"):
        return scored(frame)
    # The result's columns and records are not the frame's, so nothing may be pushed below it.
    barriers = dict.fromkeys(("predicate_pushdown", "projection_pushdown", "slice_pushdown"), False)
    schema = scored(frame.clear().collect()).schema
    return frame.map_batches(scored, schema=schema, streamable=in_batches, **barriers)


def as_series(frame: Frame) -> Series:
    """The only column. Series lack `to_parquet`, so this one borrows its frame's."""
    if is_polars(frame):
        return frame if is_a(frame, "polars", "LazyFrame") else frame.to_series()
    series = frame[frame.columns[0]]
    object.__setattr__(series, "to_parquet", frame.to_parquet)
    return series
