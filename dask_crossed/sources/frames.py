"""Sources from Arrow tables, pandas frames and Dask frames."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.core import get_dependencies
from dask.delayed import Delayed
from dask.local import get_sync
from distributed import Future

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Wanted, choose
from dask_crossed.sources.source import BATCH_RECORDS, Piece, Source

# Smaller data are done before a second thread would pay.
_SLICE_RECORDS = 2 * BATCH_RECORDS


def from_table(table: pa.Table, wanted: Wanted) -> Source:
    """The wanted columns of an Arrow table."""
    table = table.select(choose(table.column_names, wanted)).replace_schema_metadata()
    slices = [table.slice(i, _SLICE_RECORDS) for i in range(0, len(table) or 1, _SLICE_RECORDS)]
    pieces = [Piece(_Slice(part), len(part)) for part in slices]
    return Source(tuple(table.column_names), pieces, lambda: table.schema)


def from_pandas(frame: pd.DataFrame, wanted: Wanted) -> Source:
    """The wanted columns or index levels of a pandas frame."""
    table = to_table(frame, frame_names(frame, wanted))
    return from_table(table, table.column_names)


def from_dask(frame: Any, wanted: Wanted) -> Source:
    """The wanted columns, or index, of a Dask frame."""
    names = frame_names(frame._meta, wanted)
    parts = frame[[name for name in frame.columns if name in names]].to_delayed()
    schema = to_table(frame._meta, names).schema
    convert = partial(_convert, names=names, declared=schema)
    if chains := _chains(parts):
        pieces = [Piece(partial(_run_chain, convert, *chain)) for chain in chains]
    else:
        pieces = [Piece(convert, needs=(part,)) for part in parts]
    return Source(tuple(schema.names), pieces, lambda: schema)


def frame_names(frame: pd.DataFrame, wanted: Wanted) -> list[Hashable]:
    """The wanted names, as the frame spells them."""
    columns = list(frame.columns)
    index = [name for name in frame.index.names if name is not None and name not in columns]
    return [[*columns, *index][i] for i in choose(columns, wanted, index)]


def to_table(frame: pd.DataFrame, names: Sequence[Hashable]) -> pa.Table:
    """These columns or index levels as an Arrow table, with no copy where pandas allows."""
    columns = [frame[n] if n in frame.columns else frame.index.get_level_values(n) for n in names]
    arrays = [_to_arrow(column, role == 2) for role, column in enumerate(columns)]
    return pa.table(arrays, names=[str(name) for name in names])


def _to_arrow(column: Any, is_value: bool) -> pa.Array | pa.ChunkedArray:
    values = column.cat.categories if isinstance(column, pd.Series) and _coded(column) else column
    # Arrow would read True as 1.0 beside floats, or a datetime as its date beside dates.
    kind = pd.api.types.infer_dtype(values) if values.dtype == object else ""
    mixed = kind in ("mixed", "mixed-integer") or (kind == "date" and _has_times(values))
    found = {type(x).__name__ for x in values.dropna()} if mixed else set()
    if len(found) < 2:
        for arrow_type in (None, pa.uint64()):
            try:
                return pa.array(column, arrow_type, from_pandas=True)
            except (OverflowError, pa.ArrowException, UnicodeError, TypeError):
                continue
    if is_value or kind == "integer":  # as text, integers of any size stay apart
        return pa.array(column.astype(object).map(str, na_action="ignore"), from_pandas=True)
    held = " and ".join(sorted(found)) or values.dtype
    raise CrossedError(
        f"Column {column.name!r} holds {held} values, which cannot serve as one kind of label. "
        "Cast it to one type, for instance with astype(str)."
    )


def _coded(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _has_times(values: Any) -> bool:
    return len(set(map(type, values.dropna()))) > 1


def _convert(frame: pd.DataFrame, names: list[Hashable], declared: pa.Schema) -> Iterator[pa.Table]:
    yield match_time_units(to_table(frame, names), declared)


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


def _chains(parts: list[Delayed]) -> list[tuple[dict[Any, Any], Any]] | None:
    """Each partition's own line of tasks, if no two partitions share any.

    Run inside one of our tasks, such lines let many partitions feed one level table while only
    one of them is in memory.
    """
    if len(parts) < 2:
        return None
    graph = dict(parts[0].dask)
    seen: set[Any] = set()
    chains = []
    for part in parts:
        chain, needs = {}, {part.key}
        while needs:
            key = needs.pop()
            if needs or key in seen or key not in graph or _holds_future(graph[key]):
                return None
            seen.add(key)
            chain[key] = graph[key]
            needs = set(getattr(graph[key], "dependencies", None) or get_dependencies(graph, key))
        chains.append((chain, part.key))
    return chains


def _holds_future(node: Any) -> bool:
    return isinstance(node, Future) or isinstance(getattr(node, "value", None), Future)


def _run_chain(convert: Any, chain: dict[Any, Any], key: Any) -> Any:
    # No callbacks: those of the outer computation know nothing of these keys.
    return convert(get_sync(chain, key, callbacks=()))


@dataclass(frozen=True)
class _Slice:
    """Yields part of a table. Pickled as it is, a slice would take the whole table along."""

    table: pa.Table

    def __call__(self) -> Iterator[pa.Table]:
        yield self.table

    def __reduce__(self) -> tuple[Any, ...]:
        copies = [
            pa.chunked_array([pa.concat_arrays([chunk]) for chunk in column.chunks], column.type)
            for column in self.table.columns
        ]
        return _Slice, (pa.table(copies, schema=self.table.schema),)
