"""The one shape that every input takes: lazy fragments that yield clean batches of records."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Floats
from dask_crossed.engine.graph import task
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Column, Kind, Wanted, of_kind
from dask_crossed.sources.labels import RESPELT, WORDS, LabelType, to_keys
from dask_crossed.sources.values import to_values
from dask_crossed.sources.windows import Windows

# Small enough for the working arrays to stay in cache, large enough to hide Python.
BATCH_RECORDS = 1 << 17
# What one task may hold at once.
PARTITION_RECORDS = 1 << 20

Reader = Callable[..., Iterable[pa.Table]]
Cleaner = Callable[[pa.Table], Iterable[object]]


@dataclass(frozen=True)
class Batch:
    """Complete records: their label columns in key form, their numbers, their covariates.

    Attributes
    ----------
    n_dropped
        How many incomplete records were left out.
    checksum
        Where these stand for other records, as pooled cells do: the checksum of those.
    """

    labels: tuple[pa.Array, ...]
    types: tuple[LabelType, ...]
    numbers: tuple[Floats, ...]
    n_dropped: int = 0
    checksum: int | None = None
    covariates: tuple[pa.Array, ...] = ()

    def __len__(self) -> int:
        return len(self.labels[0])

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.labels, *self.numbers, *self.covariates))


@dataclass(frozen=True)
class Fragment:
    """A stretch of the data that one task can read.

    Attributes
    ----------
    read
        Called with the results of `needs`; yields Arrow tables of the wanted columns.
    n_records
        About how many records that gives, if known.
    """

    read: Reader
    n_records: int | None = None
    needs: tuple[Delayed, ...] = ()


# The fragments that one task reads in turn.
Partition = Sequence[Fragment]


@dataclass(frozen=True)
class Source:
    """The wanted columns of some data, not yet read.

    Attributes
    ----------
    schema
        Finds the columns' types, which may mean opening every file.
    clean
        Turns what a fragment yields into batches.
    """

    columns: tuple[Column, ...]
    fragments: Sequence[Fragment]
    schema: Callable[[], pa.Schema]
    clean: Cleaner = lambda table: [table]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(column.name) for column in self.columns)

    @property
    def n_records(self) -> int | None:
        sizes = [fragment.n_records for fragment in self.fragments]
        return None if None in sizes else sum(size or 0 for size in sizes)

    @property
    def needs(self) -> list[Delayed]:
        """The tasks whose results the fragments are."""
        return [need for fragment in self.fragments for need in fragment.needs]

    def records(self, missing: str) -> Self:
        """The same source, yielding `Batch`es."""
        return replace(self, clean=partial(_batches, columns=self.columns, missing=missing))

    def tasks(
        self, name: str, function: Callable[..., object], partition: Partition, *more: Delayed
    ) -> Delayed:
        """A task that calls `function` on a stream of the partition's batches, and on `more`."""
        needs = [list(fragment.needs) for fragment in partition]
        return task(name, self._bound(function, partition), needs, *more)

    def call(self, function: Callable[..., object], partition: Partition) -> Callable[[], object]:
        """What such a task does, for fragments that need no other task."""
        return partial(self._bound(function, partition), [[]] * len(partition))

    def partitions(self, count: int) -> list[Partition]:
        """At most `count` partitions of about equal size."""
        known = bool(self.n_records)
        weights = [(fragment.n_records or 0) if known else 1 for fragment in self.fragments]
        total, done = sum(weights), 0
        partitions: dict[int, list[Fragment]] = {}
        for fragment, weight in zip(self.fragments, weights, strict=True):
            number = min(count * (2 * done + weight) // (2 * total), count - 1)
            partitions.setdefault(number, []).append(fragment)
            done += weight
        return list(partitions.values())

    def bounded_partitions(self, at_least: int, size: int | None = None) -> list[Partition]:
        """Partitions of about `size` records, which a task can hold at once."""
        if self.n_records is None:
            return [[fragment] for fragment in self.fragments]
        cut = replace(self, fragments=[part for whole in self.fragments for part in _cut(whole)])
        count = math.ceil(self.n_records / (size or PARTITION_RECORDS))
        return cut.partitions(max(at_least, count))

    def _bound(
        self, function: Callable[..., object], partition: Partition
    ) -> Callable[..., object]:
        return partial(_run, function, self.clean, [fragment.read for fragment in partition])


def _run(
    function: Callable[..., object],
    clean: Cleaner,
    reads: list[Reader],
    needs: list[list[object]],
    *more: object,
) -> object:
    tables = (table for read, need in zip(reads, needs, strict=True) for table in read(*need))
    return function((batch for table in _joined(tables) for batch in clean(table)), *more)


def _joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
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
        if waiting and not (fits and table.schema.equals(waiting[0].schema, check_metadata=True)):
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, size = [], 0
        if small:
            waiting.append(table)
            size += len(table)
        else:
            yield table
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


def _cut(fragment: Fragment) -> list[Fragment]:
    """Share out a fragment that cannot be entered midway, such as a large gzip file."""
    size, step = fragment.n_records or 0, 4 * PARTITION_RECORDS
    if size < 2 * step or fragment.needs:
        return [fragment]
    windows = Windows(fragment.read, step, math.ceil(size / step))
    return [Fragment(partial(windows.tables, number), step) for number in range(windows.count)]


def _batches(table: pa.Table, columns: Wanted, missing: str) -> Iterator[Batch]:
    names = table.column_names
    for chunk in table.to_batches(BATCH_RECORDS):
        if not len(chunk):
            continue
        arrays, types = [], []
        for column, field, array in zip(columns, table.schema, chunk.columns, strict=True):
            name = field.name
            if column.kind is Kind.LABEL:
                array, label_type = to_keys(array, name)
                guesses = frozenset(key.decode() for key in field.metadata or ()) & {RESPELT, WORDS}
                types.append(replace(label_type, guesses=guesses))
            else:
                array = to_values(array, name, column.kind)
            arrays.append(array)
        holes = [name for name, array in zip(names, arrays, strict=True) if array.null_count]
        if holes and missing == "error":
            raise CrossedError(
                f"Column {holes[0]!r} has missing entries. Fill them, or use missing='drop' to "
                "leave those records out."
            )
        if holes:
            arrays = pa.record_batch(arrays, names=names).drop_null().columns
        labels, numbers, covariates = (of_kind(kind, columns, arrays) for kind in Kind)
        floats = tuple(array.to_numpy() for array in numbers)
        yield Batch(labels, tuple(types), floats, len(chunk) - len(arrays[0]), None, covariates)
