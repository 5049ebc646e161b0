"""The second reading: each record goes, as it was read, to the bucket of its segment.

A *bucket* is what one task holds at once: some whole small segments, or a part of a large one.
Within a segment the records keep their order, their gaps and their files, so that a fit of them is
that of the segment alone.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Ints
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import constant
from dask_crossed.engine.heap import reusing_memory
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, run_error
from dask_crossed.segments.census import Census
from dask_crossed.segments.labelling import Segmenting, SegmentKey, TooManySegmentsError
from dask_crossed.sources.batches import BATCH_RECORDS, RawBatch
from dask_crossed.sources.columns import Kind, Wanted
from dask_crossed.sources.labels import is_bytes, shown_type
from dask_crossed.sources.source import PARTITION_RECORDS, Partition, Source, most_records

# Fewer records are done before a second thread would pay.
_FEWEST_TO_SHARE = 2 * BATCH_RECORDS
# A fit of a few records takes about as long as so many more would add.
_RECORDS_A_FIT = 30_000
# Several buckets for each thread even out segments that take longer than their size suggests.
_BUCKETS_A_THREAD = 4
# Without a cluster, more records than this wait on disk, however much memory there is.
_HELD_BYTES = 128 << 20
# Between a number and a label of text.
_BYTES_AN_ENTRY = 16


class Allocation(NamedTuple):
    """Which bucket takes what. Segments go by their positions in the census.

    Attributes
    ----------
    buckets
        The bucket for the records of each partition (a line) and segment (a column).
    small
        The segments in each of the first buckets.
    large
        For each other segment, its buckets and the records in each.
    """

    buckets: Ints
    small: list[list[int]]
    large: dict[int, dict[int, int]]

    @classmethod
    def of(cls, counts: Ints, runner: Runner) -> Self:
        """A segment is large if one thread lacks the memory for it, or would finish it last."""
        sizes, room = counts.sum(axis=0), max(most_records(runner), 1)
        is_large = sizes > min(room, max(sizes.sum() / runner.threads, _FEWEST_TO_SHARE))
        costs = np.where(is_large, 0, sizes + _RECORDS_A_FIT)
        limit = min(costs.sum() / (_BUCKETS_A_THREAD * runner.threads), PARTITION_RECORDS, room)
        order = np.argsort(-costs, kind="stable")[: (~is_large).sum()]
        small = [order[run].tolist() for run in _runs(costs[order], limit)]
        buckets = np.zeros_like(counts)
        for bucket, segments in enumerate(small):
            buckets[:, segments] = bucket
        large: dict[int, dict[int, int]] = defaultdict(dict)
        bucket = len(small)
        for segment in np.flatnonzero(is_large).tolist():
            senders = np.flatnonzero(own := counts[:, segment])
            limit = min(math.ceil(sizes[segment] / runner.threads), room)
            for run in _runs(own[senders], limit):
                buckets[senders[run], segment] = bucket
                large[segment][bucket] = int(own[senders[run]].sum())
                bucket += 1
        return cls(buckets, small, dict(large))

    @property
    def n_buckets(self) -> int:
        return len(self.small) + sum(map(len, self.large.values()))


def _runs(sizes: Ints, limit: float) -> Iterator[slice]:
    """Neighbours that add up to the limit at most, or else single ones."""
    start, total = 0, 0
    for i, size in enumerate(sizes.tolist()):
        if total and total + size > limit:
            yield slice(start, i)
            start, total = i, 0
        total += size
    if total:
        yield slice(start, len(sizes))


@dataclass(frozen=True)
class Parcel:
    """Records for one bucket, in stretches that each have one segment and one file."""

    table: pa.Table
    segments: Ints
    files: list[str | None]
    sizes: Ints

    def __sizeof__(self) -> int:
        return int(self.table.nbytes)

    def by_segment(self) -> Iterator[tuple[int, RawBatch]]:
        starts = np.append(0, self.sizes.cumsum())
        for first, end in pairwise(_edges(self.segments)):
            spans = zip(self.files[first:end], self.sizes[first:end].tolist(), strict=True)
            records = self.table.slice(starts[first], starts[end] - starts[first])
            yield int(self.segments[first]), RawBatch(records, tuple(spans))


# What a bucket gets: each partition's parcels.
Bucket = Sequence[Sequence[Parcel]]


class Routed(NamedTuple):
    """The tasks that read, those that give each `Bucket`, and whether these must wait on disk."""

    senders: list[Delayed]
    buckets: list[Delayed]
    is_bulky: bool


def routed(
    source: Source,
    partitions: Sequence[Partition],
    segmenting: Segmenting,
    census: Census,
    plan: Allocation,
    runner: Runner,
) -> Routed:
    """The graph of the second reading."""
    numbers = constant("segment-numbers", {key: i for i, key in enumerate(census.keys)})
    wanted = source.columns[: -len(segmenting.columns)]
    sent = []
    for partition, counts, buckets in zip(partitions, census.counts, plan.buckets, strict=True):
        sender = _Sender(wanted, segmenting, counts, buckets, plan.n_buckets)
        sent.append(source.tasks("route", sender, partition, numbers))
    n_bytes = int(census.counts.sum()) * len(wanted) * _BYTES_AN_ENTRY
    # Workers spill by themselves, and Dask's shuffle takes several times as long as plain messages.
    bulky = runner.is_bulky(n_bytes) or (n_bytes > _HELD_BYTES and not runner.client)
    return Routed(sent, exchange("segments", sent, plan.n_buckets, runner, bulky), bulky)


def segments_in(bucket: Bucket) -> dict[int, list[RawBatch]]:
    """The records of each segment that a bucket has."""
    found = defaultdict(list)
    for parcels in bucket:
        for parcel in parcels:
            for segment, batch in parcel.by_segment():
                found[segment].append(batch)
    return found


def rejoined(batches: Iterable[RawBatch]) -> Iterator[RawBatch]:
    """Neighbours as one, where that changes no type and no order of categories."""
    waiting: list[RawBatch] = []
    for batch in batches:
        if waiting and not _are_alike(waiting[0].table, batch.table):
            yield _joined(waiting)
            waiting = []
        waiting.append(batch)
    if waiting:
        yield _joined(waiting)


def _are_alike(one: pa.Table, other: pa.Table) -> bool:
    return one.schema.equals(other.schema, check_metadata=True) and all(
        one[i].chunk(0).dictionary.equals(other[i].chunk(0).dictionary)
        for i, kind in enumerate(one.schema.types)
        if pa.types.is_dictionary(kind)
    )


def _joined(batches: Sequence[RawBatch]) -> RawBatch:
    table = pa.concat_tables([batch.table for batch in batches]).combine_chunks()
    return RawBatch(table, tuple(span for batch in batches for span in batch.spans))


@dataclass(frozen=True)
class _Sender:
    """Cuts one partition into parcels. It has its own line of the census and of the plan."""

    wanted: Wanted
    segmenting: Segmenting
    counts: Ints
    buckets: Ints
    n_buckets: int

    @reusing_memory()
    def __call__(
        self, batches: Iterable[RawBatch], numbers: dict[SegmentKey, int]
    ) -> list[list[Parcel]]:
        messages: list[list[Parcel]] = [[] for _ in range(self.n_buckets)]
        left = self.counts.copy()
        try:
            for batch in rejoined(self._numbered(batch, numbers) for batch in batches):
                for parcel in self._parcels(batch):
                    messages[self.buckets[parcel.segments[0]]].append(parcel)
                    np.subtract.at(left, parcel.segments, parcel.sizes)
        except CrossedError as error:  # after a loss, this comes up within a large segment's fit
            raise run_error(str(error)) from None
        if left.any():
            raise _changed()
        return messages

    def _numbered(self, batch: RawBatch, numbers: dict[SegmentKey, int]) -> RawBatch:
        """With each record's segment in place of its labels, or −1 for none."""
        try:
            keys, codes, *_ = self.segmenting.labelled(batch.table)
            segments = np.array([*(numbers[key] for key in keys), -1], np.int16)
        except (KeyError, TooManySegmentsError):
            raise _changed() from None
        table = _movable(batch.table, self.wanted).append_column("", pa.array(segments[codes]))
        return RawBatch(table, batch.spans)

    def _parcels(self, batch: RawBatch) -> Iterator[Parcel]:
        segments = batch.table.columns[-1].to_numpy()
        table = batch.table.remove_column(len(self.wanted))
        # NumPy sorts integers of 16 bits by counting.
        order = np.argsort(segments, kind="stable")[np.count_nonzero(segments < 0) :]
        if not len(order):
            return
        names, sizes = zip(*batch.spans, strict=True)
        firsts = {name: i for i, name in enumerate(names)}
        files = np.repeat(np.array([firsts[name] for name in names]), sizes)[order]
        segments = segments[order]
        edges = _edges(segments, files)
        starts, lengths = edges[:-1], np.diff(edges)
        buckets = self.buckets[segments[starts]]
        for bucket in np.unique(buckets):
            own = np.flatnonzero(buckets == bucket)
            at = np.concatenate([order[edges[i] : edges[i + 1]] for i in own])
            paths = [names[i] for i in files[starts[own]]]
            yield Parcel(table.take(at), segments[starts[own]], paths, lengths[own])


def _edges(*columns: Ints) -> Ints:
    """Where the stretches start in which none of these changes, and where the last ends."""
    changes = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.concatenate([[0], np.flatnonzero(changes) + 1, [len(columns[0])]])


def _movable(table: pa.Table, wanted: Wanted) -> pa.Table:
    """The wanted columns, in types that can be cut up. No parcel takes a dictionary of labels."""
    fields, columns = [], []
    for column, field, entries in zip(wanted, table.schema, table.columns, strict=False):
        kind = field.type
        if pa.types.is_dictionary(kind):
            kind = pa.dictionary(kind.index_type, _plain(kind.value_type), kind.ordered)
            entries = entries.cast(kind)
            kind = kind.value_type if column.kind is Kind.LABEL else kind
        fields.append(field.with_type(_plain(kind)))
        columns.append(entries.cast(_plain(kind)))
    return pa.table(columns, schema=pa.schema(fields))


def _plain(kind: pa.DataType) -> pa.DataType:
    """Arrow cannot take from string views, and small strings cannot be joined beyond 2 GB."""
    return shown_type(kind) if is_bytes(kind) else kind


def _changed() -> CrossedError:
    return run_error(
        "The data changed after their segments were counted: files were rewritten, or a step "
        "upstream is random. Seed that step, or persist or save the data, and try again."
    )
