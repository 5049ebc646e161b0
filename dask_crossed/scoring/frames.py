"""What scoring gives besides frames of pandas and Dask: those of Polars, and series."""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.sources.columns import Wanted, find
from dask_crossed.sources.foreign import is_a
from dask_crossed.sources.frames import to_arrow, wanted_only
from dask_crossed.sources.inspecting import Frame, is_polars

Series: TypeAlias = pd.Series | dd.Series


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
