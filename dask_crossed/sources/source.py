"""The one shape that every input takes: lazy pieces that yield clean batches of records."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.errors import CrossedError
from dask_crossed.graph import task
from dask_crossed.jit import Floats
from dask_crossed.sources.labels import LabelType, to_keys
from dask_crossed.sources.values import to_floats

# Small enough for the working arrays to stay in cache, large enough to hide Python.
BATCH_RECORDS = 1 << 17
# What one task may hold at once.
PARTITION_RECORDS = 1 << 20


@dataclass(frozen=True)
class Batch:
    """Complete records, or cells of records, with their labels in key form.

    Attributes
    ----------
    counts, sum_squares
        For cells, whose `values` are then means.
    checksum
        For cells: that of the records they were made from.
    """

    labels: tuple[pa.Array, pa.Array]
    types: tuple[LabelType, LabelType]
    values: Floats
    n_dropped: int = 0
    counts: Floats | None = None
    sum_squares: Floats | None = None
    checksum: int | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        arrays = (*self.labels, self.values, self.counts, self.sum_squares)
        return sum(array.nbytes for array in arrays if array is not None)


@dataclass(frozen=True)
class Piece:
    """A stretch of the data that one task can read.

    Attributes
    ----------
    read
        Called with the results of `needs`; yields Arrow tables of the wanted columns.
    n_records
        About how many records that gives, if known.
    """

    read: Callable[..., Iterable[Any]]
    n_records: int | None = None
    needs: tuple[Delayed, ...] = ()


@dataclass(frozen=True)
class Source:
    """The wanted columns of some data, not yet read.

    Attributes
    ----------
    schema
        Finds the columns' types, which may mean opening every file.
    clean
        Turns what a piece yields into batches.
    """

    names: tuple[str, ...]
    pieces: Sequence[Piece]
    schema: Callable[[], pa.Schema]
    clean: Callable[[Any], Iterable[Any]] = lambda table: [table]

    @property
    def n_records(self) -> int | None:
        sizes = [piece.n_records for piece in self.pieces]
        return None if None in sizes else sum(size or 0 for size in sizes)

    def records(self, missing: str) -> Self:
        """The same source, yielding `Batch`es."""
        return replace(self, clean=partial(_batches, missing=missing))

    def tasks(
        self, name: str, function: Callable[..., Any], lane: Sequence[Piece], *more: Delayed
    ) -> Delayed:
        """A task that calls `function` on a stream of the lane's batches, and on `more`."""
        needs: Any = [list(piece.needs) for piece in lane]
        return task(name, self._bound(function, lane), needs, *more)

    def call(self, function: Callable[..., Any], lane: Sequence[Piece]) -> Callable[[], Any]:
        """What such a task does, for pieces that need no other task."""
        return partial(self._bound(function, lane), [[]] * len(lane))

    def lanes(self, count: int) -> list[list[Piece]]:
        """Cut the pieces into at most `count` runs of about equal size."""
        known = bool(self.n_records)
        weights = [(piece.n_records or 0) if known else 1 for piece in self.pieces]
        total, done = sum(weights), 0
        lanes: dict[int, list[Piece]] = {}
        for piece, weight in zip(self.pieces, weights, strict=True):
            lane = min(count * (2 * done + weight) // (2 * total), count - 1)
            lanes.setdefault(lane, []).append(piece)
            done += weight
        return list(lanes.values())

    def partitions(self, at_least: int, size: int | None = None) -> list[list[Piece]]:
        """Runs of pieces of about `size` records, which a task can hold at once."""
        if self.n_records is None:
            return [[piece] for piece in self.pieces]
        source = replace(self, pieces=[part for piece in self.pieces for part in _cut(piece)])
        return source.lanes(max(at_least, math.ceil(self.n_records / (size or PARTITION_RECORDS))))

    def _bound(self, function: Callable[..., Any], lane: Sequence[Piece]) -> Callable[..., Any]:
        return partial(_run, function, self.clean, [piece.read for piece in lane])


def _run(
    function: Callable[..., Any],
    clean: Callable[[Any], Iterable[Any]],
    reads: list[Callable[..., Iterable[Any]]],
    needs: list[list[Any]],
    *more: Any,
) -> Any:
    tables = (table for read, need in zip(reads, needs, strict=True) for table in read(*need))
    return function((batch for table in _joined(tables) for batch in clean(table)), *more)


def _joined(tables: Iterable[Any]) -> Iterator[Any]:
    """Join neighbouring tables that are too small to hide the cost of a batch."""
    waiting: list[pa.Table] = []
    size = 0
    for table in tables:
        small = (
            isinstance(table, pa.Table)
            and len(table) < BATCH_RECORDS // 4
            and not any(map(pa.types.is_dictionary, table.schema.types))
        )
        fits = small and size + len(table) <= BATCH_RECORDS
        if waiting and not (fits and table.schema == waiting[0].schema):
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, size = [], 0
        if small:
            waiting.append(table)
            size += len(table)
        else:
            yield table
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


def _cut(piece: Piece) -> list[Piece]:
    """Share out a piece that cannot be entered midway, such as a large gzip file.

    Each share reads from the start, trading time for bounded memory.
    """
    size = piece.n_records or 0
    step = 4 * PARTITION_RECORDS
    if size < 2 * step or piece.needs:
        return [piece]
    starts = range(0, size, step)
    stops = [*starts[1:], None]  # the size is an estimate, so the last share runs to the end
    return [
        Piece(partial(_window, piece.read, start, stop), step)
        for start, stop in zip(starts, stops, strict=True)
    ]


def _window(read: Callable[[], Iterable[Any]], start: int, stop: int | None) -> Iterator[Any]:
    seen = 0
    for table in read():
        yield table[max(start - seen, 0) : None if stop is None else stop - seen]
        seen += len(table)
        if stop is not None and seen >= stop:
            return


def _batches(table: pa.Table, missing: str) -> Iterator[Batch]:
    names = table.column_names
    for chunk in table.to_batches(BATCH_RECORDS):
        if not len(chunk):
            continue
        rows, row_type = to_keys(chunk.column(0), names[0])
        cols, col_type = to_keys(chunk.column(1), names[1])
        columns = [rows, cols, to_floats(chunk.column(2), names[2])]
        holes = [name for name, column in zip(names, columns, strict=True) if column.null_count]
        if holes and missing == "error":
            raise CrossedError(
                f"Column {holes[0]!r} has missing entries. Fill them, or use missing='drop' to "
                "leave those records out."
            )
        if holes:
            columns = pa.record_batch(columns, names=names).drop_null().columns
        rows, cols, values = columns
        yield Batch((rows, cols), (row_type, col_type), values.to_numpy(), len(chunk) - len(values))
