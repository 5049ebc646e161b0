"""The second reading: each record goes, as codes and values, to the shard of its absorbed level."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import call, itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Codes, Floats, Ints, Mask, frozen, pieces, slices
from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, constant, running_merge, task, tree
from dask_crossed.engine.resident import Resident
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys, LabelIndex, route
from dask_crossed.levels.tally import Tally
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.kernels.records import place, sorted_places
from dask_crossed.solvers.shard import CHUNK_NUMBERS
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.source import Source, for_shuffling

_T = TypeVar("_T")

# Fewer records are done before a second thread would pay; more make a shard slow to sort.
_MIN_SHARD, _MAX_SHARD = 150_000, 3_000_000
# Sorting and preparing a shard holds it several times over.
_SHARD_SHARE = 1 / 12
_PIECE_RECORDS, _MIN_CHUNK = 1 << 16, 256
# About what the solver takes for each effect beyond the absorbed ones, and a total that is large.
_BYTES_PER_EFFECT, _CROWDED = 1000, 10**9

# Yields each batch's keys, for the absorbed group and then the others, and a row of values for
# each record. It counts the batches in the tally.
Reader = Callable[[Iterable[Batch], Tally], Iterator[tuple[Sequence[Keys], Floats]]]


class RecordChunk(NamedTuple):
    """Some absorbed levels and their records, with each group's codes and columns apart.

    The absorbed group's codes count from the chunk's first level.
    """

    levels: slice
    records: slice
    codes: list[Codes]
    z: Sequence[Floats | None]


@dataclass(frozen=True)
class CodedShard:
    """Whole absorbed levels with their records, in the order of the levels.

    Attributes
    ----------
    codes
        For each record and other group, where its level's effects start in the `EffectsLayout`.
    values
        For each record, the few numbers of which its columns are made.
    """

    labels: pa.Array
    starts: Ints
    codes: Codes
    values: Floats

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    def take(self, is_kept: Mask) -> "CodedShard":
        """Some records, and the levels that still have any."""
        records = np.flatnonzero(is_kept)
        ends = np.searchsorted(records, self.starts)
        has_any = ends[1:] > ends[:-1]
        starts = np.append(0, ends[1:][has_any])
        codes, values = self.codes.take(records, 0), self.values.take(records, 0)
        return CodedShard(self.labels.filter(has_any), starts, codes, values)

    def pieces(self) -> Iterator["CodedShard"]:
        """Whole levels, with enough records to be worth the calls and few enough for the cache."""
        for levels in level_slices(self.starts, _PIECE_RECORDS):
            starts = self.starts[levels.start : levels.stop + 1]
            records = slice(starts[0], starts[-1])
            codes, values = self.codes[records], self.values[records]
            yield CodedShard(self.labels[levels], starts - starts[0], codes, values)

    def chunks(
        self, widths: Sequence[int], n_columns: int, z: Floats | None
    ) -> Iterator[RecordChunk]:
        """As many whole levels at a time as stay in cache with so many columns for each record."""
        n_records = max(CHUNK_NUMBERS // max(n_columns, 1), _MIN_CHUNK)
        for levels in level_slices(self.starts, n_records):
            starts = self.starts[levels.start : levels.stop + 1]
            records = slice(starts[0], starts[-1])
            own = np.repeat(np.arange(len(starts) - 1, dtype=np.int32) * widths[0], np.diff(starts))
            codes = [frozen(np.ascontiguousarray(c)) for c in (own, *self.codes[records].T)]
            columns = [None if z is None else z[records, at].copy() for at in slices(widths)]
            yield RecordChunk(levels, records, codes, columns)


def level_slices(starts: Ints, n_records: int) -> list[slice]:
    """Slices of whole levels with about so many records each. No levels give one empty slice."""
    edges = np.searchsorted(starts, np.arange(starts[0], starts[-1], n_records))
    ends = np.unique([*edges, len(starts) - 1]).tolist()
    return [slice(*pair) for pair in pairwise(ends)] or [slice(0, 0)]


class CodedShards(NamedTuple):
    """Every `CodedShard`, as tasks whose results the runner has kept."""

    parts: list[Delayed]
    runner: Runner
    layout: EffectsLayout
    n: int
    n_absorbed: int

    def resident(self) -> Resident[CodedShard]:
        """For passes that keep nothing."""
        return Resident(self.runner, self.parts)

    def derive(
        self, name: str, function: Callable[[CodedShard], tuple[object, _T]], n_bytes: int
    ) -> tuple[list[Delayed], _T]:
        """One pass. Each shard's first result stays where it is, and the second ones are added."""
        runner, shared = self.runner, constant(name, function)
        made = [task(name, call, shared, part) for part in self.parts]
        kept, terms = ([task(name, itemgetter(i), part) for part in made] for i in (0, 1))
        total = running_merge(name, add_up, terms, runner.threads)
        with large_inputs():
            found = runner.run(name, total, keep=kept, watch=made, bulky=runner.is_bulky(n_bytes))
        return found.kept, found.fetched


@dataclass(frozen=True)
class Coding:
    """How to code the records.

    Attributes
    ----------
    labels
        The levels of each group but the absorbed one.
    n, n_values
        How many records there are, and how many values each has.
    on_unknown_label
        Gives the error for a label that is not among those.
    """

    read: Reader
    labels: Sequence[pa.Array]
    layout: EffectsLayout
    n: int
    n_values: int
    on_unknown_label: Callable[[], CrossedError]


class _CodedBatch(NamedTuple):
    keys: pa.Array
    codes: Codes
    values: Floats


class _Message(NamedTuple):
    """What one partition sends to one shard."""

    tally: Tally
    batches: list[_CodedBatch]

    def __sizeof__(self) -> int:
        return sum(array.nbytes for batch in self.batches for array in batch)


def shard_records(
    source: Source, runner: Runner, coding: Coding, summarise: Callable[[CodedShard], object]
) -> tuple[CodedShards, Tally, Any]:
    """Read the source once, for the shards, the tally, and the sum of the shards' summaries."""
    n_bytes = coding.n * (16 + 4 * len(coding.layout) + 8 * coding.n_values)
    # Large vectors that outweigh the records set the cost, as every shard makes one in every pass.
    # Shards are then fewer, and make room by waiting on disk, which takes little time beside that.
    is_crowded = _BYTES_PER_EFFECT * coding.layout.size > max(n_bytes, _CROWDED)
    largest = 2 * _MAX_SHARD if is_crowded else _MAX_SHARD
    needed = max(coding.n / largest, n_bytes / (runner.memory * _SHARD_SHARE))
    rounds = math.ceil(needed / runner.threads)
    count = max(min(rounds * runner.threads, coding.n // _MIN_SHARD), math.ceil(needed), 1)
    indexes = task("index-levels", _indexes, constant("labels", coding.labels))
    send = partial(_send, source.names, replace(coding, labels=()), count)
    partitions = for_shuffling(source, runner)
    sent = [source.tasks("code", partial(send, i), p, indexes) for i, p in enumerate(partitions)]
    bulky = runner.is_bulky(n_bytes) or (is_crowded and not runner.client)
    inboxes = exchange("records", sent, count, runner, bulky=bulky)
    shards = [task("sort", partial(_sort, len(coding.layout), coding.n_values), i) for i in inboxes]
    tallies = tree("tally", add_up, [task("tally", _tally, inbox) for inbox in inboxes])
    parts = [task("summarise", partial(_summarise, summarise), shard) for shard in shards]
    both = task("summarise", tuple, [tallies, tree("summarise", add_up, parts)])
    (tally, (n_absorbed, summary)), kept = runner.run(
        "coding", both, keep=shards, watch=[*sent, *parts], bulky=bulky
    )
    return CodedShards(kept, runner, coding.layout, coding.n, n_absorbed), tally, summary


def _indexes(labels: Sequence[pa.Array]) -> list[LabelIndex]:
    return list(map(LabelIndex.of, labels))


def _send(
    names: tuple[str, ...],
    coding: Coding,
    count: int,
    sender: int,
    batches: Iterable[Batch],
    indexes: Sequence[LabelIndex],
) -> list[_Message]:
    tally, layout = Tally(names), coding.layout
    shares: list[list[_CodedBatch]] = [[] for _ in range(count)]
    for (absorbed, *others), values in coding.read(batches, tally):
        codes = np.empty((len(values), len(layout)), np.int32)
        for k, (index, keys) in enumerate(zip(indexes, others, strict=True)):
            if (found := index.find(keys)).min() < 0:
                raise coding.on_unknown_label()
            codes[:, k] = found * layout.widths[k] + layout.starts[k]
        for share, at in zip(shares, route(absorbed.record_words(), count), strict=True):
            if len(at):
                share.append(_CodedBatch(absorbed.take(at), codes.take(at, 0), values.take(at, 0)))
    return list(map(_Message, tally.shared_out(sender, count), shares))


def _tally(messages: Sequence[_Message]) -> Tally:
    return Tally.merge([message.tally for message in messages])


def _sort(n_others: int, n_values: int, messages: Sequence[_Message]) -> CodedShard:
    _tally(messages)
    batches = [batch for message in messages for batch in message.batches]
    index = LabelIndex()
    levels = np.concatenate([np.empty(0, np.int32), *(index.add(Keys(b.keys)) for b in batches)])
    places, starts = sorted_places(levels, len(index))
    codes = np.empty((len(levels), n_others), np.int32)
    values = np.empty((len(levels), n_values))
    sizes = [len(batch.keys) for batch in batches]
    for batch, own in zip(batches, pieces(places, sizes), strict=True):
        place(frozen(batch.codes), own, codes)
        place(frozen(batch.values), own, values)
    return CodedShard(index.labels(), starts, codes, values)


def _summarise(summarise: Callable[[CodedShard], object], shard: CodedShard) -> tuple[int, object]:
    return len(shard.labels), summarise(shard)
