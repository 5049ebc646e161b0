"""The one shape that every input takes: lazy fragments that yield clean batches of records."""

import math
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner
from dask_crossed.sources.batches import RawBatch, Spans, complete_batches, joined
from dask_crossed.sources.columns import Column
from dask_crossed.sources.proof import Proven
from dask_crossed.sources.windows import Windows

# What one task may hold at once.
PARTITION_RECORDS = 1 << 20

Reader = Callable[..., Iterable[pa.Table]]
Cleaner = Callable[[pa.Table, Spans], Iterable[object]]

# Enough records to repay building and merging a level table.
_FOLD_RECORDS = 12_000_000
_MAX_ROUNDS = 8
# Up to this many partitions, a message from each to each is cheap whatever their size.
_FEW_PARTITIONS = 64
_MANY_SENDERS = 256
# The memory to allow for each record in a sender or a receiver.
_BYTES_PER_RECORD = 2000


@dataclass(frozen=True)
class Fragment:
    """A stretch of the data that one task can read.

    Attributes
    ----------
    read
        Called with the results of `needs`; yields Arrow tables of the wanted columns.
    n_records
        About how many records that gives, if known.
    file
        The path of the file that they are in, if any.
    read_last
        As `read`, for just so many of the last columns, if that spares reading the others.
    """

    read: Reader
    n_records: int | None = None
    needs: tuple[Delayed, ...] = ()
    file: str | None = None
    read_last: Callable[[int], Iterable[pa.Table]] | None = None

    def narrowed(self, n_columns: int) -> Self:
        """The same records, whose tables need have only their last columns."""
        return replace(self, read=partial(self.read_last, n_columns)) if self.read_last else self


# For a source without records, which still needs one task.
NO_RECORDS = Fragment(tuple, 0)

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
        Turns what a fragment yields into batches. By default that is handed on as it is.
    """

    columns: tuple[Column, ...]
    fragments: Sequence[Fragment]
    schema: Callable[[], pa.Schema]
    clean: Cleaner = lambda table, _: [table]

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
        return replace(self, clean=partial(complete_batches, columns=self.columns, missing=missing))

    def raw(self) -> Self:
        """The same source, yielding `RawBatch`es. Fragments may yield those in their turn."""
        return replace(self, clean=_raw_batches)

    def tasks(
        self, name: str, function: Callable[..., object], partition: Partition, *more: Delayed
    ) -> Delayed:
        """A task that calls `function` on a stream of the partition's batches, and on `more`.

        If it has to run again, it fails unless it reads the same records.
        """
        needs = [list(fragment.needs) for fragment in partition]
        return task(name, self._bound(Proven(function), partition), needs, *more)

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
        size, n_fragments = size or PARTITION_RECORDS, len(cut.fragments)
        # Fragments come whole: two that are each nearly of that size must not share a partition.
        each = max(size * n_fragments // max(self.n_records, 1), 1)
        counts = math.ceil(self.n_records / size), math.ceil(n_fragments / each)
        return cut.partitions(max(at_least, *counts))

    def _bound(
        self, function: Callable[..., object], partition: Partition
    ) -> Callable[..., object]:
        reads = [(fragment.read, fragment.file) for fragment in partition]
        return partial(_run, function, self.clean, reads)


def _run(
    function: Callable[..., object],
    clean: Cleaner,
    reads: list[tuple[Reader, str | None]],
    needs: list[list[object]],
    *more: object,
) -> object:
    pairs = zip(reads, needs, strict=True)
    tables = joined((table, file) for (read, file), need in pairs for table in read(*need))
    return function((batch for table, spans in tables for batch in clean(table, spans)), *more)


def _raw_batches(table: pa.Table, spans: Spans) -> list[RawBatch]:
    """Chunks stay apart, as each may have categories of its own. Joined files are one chunk."""
    chunks = [pa.Table.from_batches([chunk]) for chunk in table.to_batches() if len(chunk)]
    return [RawBatch(x, ((spans[0][0], len(x)),) if chunks[1:] else spans) for x in chunks]


def _cut(fragment: Fragment) -> list[Fragment]:
    """Share out a fragment that cannot be entered midway, such as a large gzip file."""
    size, step = fragment.n_records or 0, 4 * PARTITION_RECORDS
    if size < 2 * step or fragment.needs:
        return [fragment]
    windows = Windows(fragment.read, step, math.ceil(size / step))
    reads = (partial(windows.tables, number) for number in range(windows.count))
    return [replace(fragment, read=read, n_records=step, read_last=None) for read in reads]


def for_folding(source: Source, runner: Runner) -> list[Partition]:
    """Few partitions, each to be streamed into one summary by one task."""
    if source.needs:  # a task would hold them all at once
        return [[fragment] for fragment in source.fragments]
    if source.n_records is None:
        rounds = len(source.fragments) // (4 * runner.threads)
    else:
        rounds = math.ceil(source.n_records / (_FOLD_RECORDS * runner.threads))
    return source.partitions(runner.threads * min(max(rounds, 1), _MAX_ROUNDS))


def for_shuffling(source: Source, runner: Runner) -> list[Partition]:
    """Partitions that each fit in memory, and are not needlessly many."""
    fragments = source.fragments
    if source.n_records is None and len(fragments) > _FEW_PARTITIONS:
        sample = fragments[:: len(fragments) // 3]
        sizes = [source.tasks("measure", _count, [fragment]) for fragment in sample]
        if size := runner.fetch(task("measure", max, sizes)):
            source = replace(source, fragments=[replace(f, n_records=size) for f in fragments])
    # Messages number the square of the senders, so these grow as far as memory allows.
    wanted = min((source.n_records or 0) // _MANY_SENDERS, most_records(runner))
    return source.bounded_partitions(runner.threads, max(wanted, PARTITION_RECORDS))


def most_records(runner: Runner) -> int:
    """How many records a sender or a receiver of a shuffle has the memory for."""
    return runner.memory // _BYTES_PER_RECORD


def _count(batches: Iterable[Sized]) -> int:
    return sum(map(len, batches))
