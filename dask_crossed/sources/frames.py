"""Sources from Arrow tables and from frames of pandas, Dask and Polars.

Polars is no dependency, so it is never imported.
"""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.engine.graph import no_records
from dask_crossed.engine.internals import standalone_calls
from dask_crossed.errors import CrossedError
from dask_crossed.sources.batches import BATCH_RECORDS
from dask_crossed.sources.columns import Column, Kind, Wanted, choose, spelt
from dask_crossed.sources.source import Fragment, Source

_MOST_DIGITS = 38

_Frame = TypeVar("_Frame", pd.DataFrame, dd.DataFrame)

# Smaller data are done before a second thread would pay.
_SLICE_RECORDS = 2 * BATCH_RECORDS


def wanted_only(frame: Any, wanted: Wanted) -> Any:
    """A Polars frame without its other columns, which Arrow may be unable to hold."""
    names = frame.columns
    return frame[[names[i] for i in sorted(set(choose(names, wanted)))]]


def to_arrow(frame: Any) -> pa.Table:
    """A Polars frame as a table. Arrow has no integers of 128 bits, so they become decimals."""
    polars = sys.modules["polars"]
    for name, kind in frame.schema.items():
        if "Int128" not in repr(kind):
            continue
        if kind.is_nested():  # no such column can serve, and this one gets the same error
            frame = frame.with_columns(polars.lit([], polars.List(polars.Int64)).alias(name))
            continue
        try:
            frame = frame.with_columns(frame[name].cast(polars.Decimal(_MOST_DIGITS, 0)))
        except polars.exceptions.PolarsError:
            raise CrossedError(
                f"Column {name!r} holds integers of more than {_MOST_DIGITS} digits. Cast it to "
                "strings if they are labels, or else to floats."
            ) from None
    return pa.table(frame)


def batches(lazy: Any, names: list[str]) -> Iterable[pa.Table]:
    """These columns of a lazy Polars frame, a part at a time if this Polars can stream."""
    narrow = lazy.select(names)
    can_stream = hasattr(narrow, "collect_batches")
    return map(to_arrow, narrow.collect_batches() if can_stream else [narrow.collect()])


def from_table(table: pa.Table, wanted: Wanted) -> Source:
    """The wanted columns of an Arrow table."""
    return _sliced(table.select(choose(table.column_names, wanted)), wanted)


def _sliced(table: pa.Table, wanted: Wanted) -> Source:
    table = table.replace_schema_metadata()
    slices = [table.slice(i, _SLICE_RECORDS) for i in range(0, len(table) or 1, _SLICE_RECORDS)]
    fragments = [Fragment(_Slice(part), len(part)) for part in slices]
    return Source(spelt(wanted, table.column_names), fragments, lambda: table.schema)


def from_pandas(frame: pd.DataFrame, wanted: Wanted) -> Source:
    """The wanted columns or index levels of a pandas frame."""
    table = to_table(frame, frame_columns(frame, wanted))
    return _sliced(table, wanted)


def from_dask(frame: dd.DataFrame, wanted: Wanted) -> Source:
    """The wanted columns, or index, of a Dask frame."""
    columns = frame_columns(no_records(frame), wanted)
    parts = narrowed(frame, [column.name for column in columns]).to_delayed()
    schema = to_table(no_records(frame), columns).schema
    convert = partial(_convert, columns, schema)
    if calls := standalone_calls(parts):
        fragments = [Fragment(partial(convert, call)) for call in calls]
    else:
        fragments = [Fragment(convert, needs=(part,)) for part in parts]
    return Source(spelt(wanted, schema.names), fragments, lambda: schema)


def narrowed(frame: _Frame, names: Sequence[Hashable]) -> _Frame:
    """The frame without the columns that are not named."""
    narrow: _Frame = frame[[name for name in frame.columns if name in names]]
    return narrow


def frame_columns(frame: pd.DataFrame, wanted: Wanted) -> tuple[Column, ...]:
    """The wanted columns, as the frame spells them."""
    columns = list(frame.columns)
    index = [name for name in frame.index.names if name is not None and name not in columns]
    return spelt(wanted, [[*columns, *index][i] for i in choose(columns, wanted, index)])


def to_table(frame: pd.DataFrame, wanted: Wanted) -> pa.Table:
    """These columns or index levels as an Arrow table, with no copy where pandas allows."""
    arrays = [_to_arrow(_column(frame, column.name), column.kind) for column in wanted]
    return pa.table(arrays, names=[str(column.name) for column in wanted])


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series | pd.Index:
    return frame[name] if name in frame else frame.index.get_level_values(name)


def _to_arrow(column: pd.Series | pd.Index, taken_as: Kind) -> pa.Array | pa.ChunkedArray:
    column = _with_bands_as_text(column)
    is_coded = isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype)
    values = column.dtype.categories if is_coded else column
    # Arrow would read True as 1.0 beside floats, or a datetime as its date beside dates.
    kind = pd.api.types.infer_dtype(values) if values.dtype == object else ""
    may_mix = kind in ("mixed", "mixed-integer", "date")
    found = {each.__name__ for each in set(map(type, values.dropna()))} if may_mix else set()
    if len(found) < 2:
        for arrow_type in (None, pa.uint64()):
            try:
                return pa.array(column, arrow_type, from_pandas=True)
            except (OverflowError, pa.ArrowException, UnicodeError, TypeError):
                continue
    if taken_as.is_number or kind == "integer":  # as text, integers of any size stay apart
        return pa.array(column.astype(object).map(str, na_action="ignore"), from_pandas=True)
    held = " and ".join(sorted(found)) or values.dtype
    raise CrossedError(
        f"Column {column.name!r} holds {held} values, which cannot serve as one kind of label. "
        "Cast it to one type, for instance with astype(str)."
    )


def _with_bands_as_text(column: pd.Series | pd.Index) -> pd.Series | pd.Index:
    """The intervals that `pandas.cut` makes, as categories in their order."""
    values = column.dtype.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if not isinstance(values.dtype, pd.IntervalDtype):
        return column
    return pd.Series(pd.Categorical(column).rename_categories(str), name=column.name)


def _convert(
    columns: Wanted, declared: pa.Schema, part: pd.DataFrame | Callable[[], pd.DataFrame]
) -> Iterator[pa.Table]:
    """A partition as a table, given the partition or the call that computes it."""
    yield match_time_units(to_table(part() if callable(part) else part, columns), declared)


def match_time_units(table: pa.Table, declared: pa.Schema) -> pa.Table:
    """Bring timestamps to the declared unit, so that equal times have equal keys."""
    for i, (mine, theirs) in enumerate(zip(table.schema.types, declared.types, strict=True)):
        if pa.types.is_timestamp(mine) and pa.types.is_timestamp(theirs) and mine != theirs:
            name = table.column_names[i]
            try:
                table = table.set_column(i, name, table[i].cast(pa.timestamp(theirs.unit, mine.tz)))
            except pa.ArrowInvalid:
                raise CrossedError(
                    f"Column {name!r} is declared as {theirs} but holds {mine} values that do not "
                    "fit that unit. Cast it to one type."
                ) from None
    return table


@dataclass(frozen=True)
class _Slice:
    """Yields part of a table. Pickled as it is, a slice would take the whole table along."""

    table: pa.Table

    def __call__(self) -> Iterator[pa.Table]:
        yield self.table

    def __reduce__(self) -> tuple[object, ...]:
        copies = [
            pa.chunked_array([pa.concat_arrays([chunk]) for chunk in column.chunks], column.type)
            for column in self.table.columns
        ]
        return _Slice, (pa.table(copies, schema=self.table.schema),)
