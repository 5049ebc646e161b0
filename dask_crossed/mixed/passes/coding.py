"""The second reading: each record goes, as codes and values, to the shard of its absorbed level."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Codes, Floats, Ints, frozen, pieces
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, constant, task, tree
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.levels.index import Keys, LabelIndex, route
from dask_crossed.levels.tally import Tally
from dask_crossed.mixed.kernels.records import place, sorted_places
from dask_crossed.mixed.solvers.blocks import Stack
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.partitioning import for_shuffling
from dask_crossed.sources.source import Source

# Fewer records are done before a second thread would pay; more make a shard slow to sort.
_MIN_SHARD, _MAX_SHARD = 150_000, 3_000_000
# Sorting and preparing a shard holds it several times over.
_SHARD_SHARE = 1 / 12

# Yields each batch's keys, for the absorbed group and then the others, and a line of values for
# each record. It counts the batches in the tally.
Reader = Callable[[Iterable[Batch], Tally], Iterator[tuple[Sequence[Keys], Floats]]]


@dataclass(frozen=True)
class Coded:
    """Whole absorbed levels with their records, in the order of the levels.

    Attributes
    ----------
    codes
        For each record and other group, its level's first line in the stack.
    """

    labels: pa.Array
    starts: Ints
    codes: Codes
    values: Floats

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self).values())


@dataclass(frozen=True)
class Coding:
    """How to code the records.

    Attributes
    ----------
    labels
        The levels of each group but the absorbed one.
    n, n_values
        How many records there are, and how many values each has.
    stranger
        Gives the error for a label that is not among those.
    """

    read: Reader
    labels: Sequence[pa.Array]
    stack: Stack
    n: int
    n_values: int
    stranger: Callable[[], CrossedError]


class Sharded(NamedTuple):
    """The kept shards of `Coded` records, and what was learnt in passing."""

    shards: list[Delayed]
    n_absorbed: int
    tally: Tally
    summary: Any


class _Lines(NamedTuple):
    keys: pa.Array
    codes: Codes
    values: Floats


class _Message(NamedTuple):
    """What one partition sends to one shard."""

    tally: Tally
    batches: list[_Lines]

    def __sizeof__(self) -> int:
        return sum(array.nbytes for lines in self.batches for array in lines)


def shard_records(
    source: Source, runner: Runner, coding: Coding, summarise: Callable[[Coded], object]
) -> Sharded:
    """Read the source once. The summaries of the shards are added up."""
    n_bytes = coding.n * (16 + 4 * len(coding.stack) + 8 * coding.n_values)
    needed = max(coding.n / _MAX_SHARD, n_bytes / (runner.memory * _SHARD_SHARE))
    rounds = math.ceil(needed / runner.threads)
    count = max(min(rounds * runner.threads, coding.n // _MIN_SHARD), math.ceil(needed), 1)
    indexes = task("index-levels", _indexes, constant("labels", coding.labels))
    send = partial(_send, source.names, coding.read, coding.stack, coding.stranger, count)
    partitions = for_shuffling(source, runner)
    sent = [source.tasks("code", partial(send, i), p, indexes) for i, p in enumerate(partitions)]
    bulky = runner.is_bulky(n_bytes)
    inboxes = exchange("records", sent, count, runner, bulky=bulky)
    shards = [task("sort", partial(_sort, len(coding.stack), coding.n_values), i) for i in inboxes]
    tallies = tree("tally", add_up, [task("tally", _tally, inbox) for inbox in inboxes])
    parts = [task("summarise", partial(_summarise, summarise), shard) for shard in shards]
    both = task("summarise", tuple, [tallies, tree("summarise", add_up, parts)])
    (tally, (n_absorbed, summary)), kept = runner.run(
        "coding", both, keep=shards, watch=[*sent, *parts], bulky=bulky
    )
    return Sharded(kept, n_absorbed, tally, summary)


def _indexes(labels: Sequence[pa.Array]) -> list[LabelIndex]:
    return list(map(LabelIndex.of, labels))


def _send(
    names: tuple[str, ...],
    read: Reader,
    stack: Stack,
    stranger: Callable[[], CrossedError],
    count: int,
    sender: int,
    batches: Iterable[Batch],
    indexes: Sequence[LabelIndex],
) -> list[_Message]:
    tally = Tally(names)
    shares: list[list[_Lines]] = [[] for _ in range(count)]
    for (absorbed, *others), values in read(batches, tally):
        codes = np.empty((len(values), len(stack)), np.int32)
        for k, (index, keys) in enumerate(zip(indexes, others, strict=True)):
            if (found := index.find(keys)).min() < 0:
                raise stranger()
            codes[:, k] = found * stack.widths[k] + stack.starts[k]
        for share, at in zip(shares, route(absorbed.record_words(), count), strict=True):
            if len(at):
                share.append(_Lines(absorbed.take(at), codes.take(at, 0), values.take(at, 0)))
    return list(map(_Message, tally.shared_out(sender, count), shares))


def _tally(messages: Sequence[_Message]) -> Tally:
    return Tally.merge([message.tally for message in messages])


def _sort(n_others: int, n_values: int, messages: Sequence[_Message]) -> Coded:
    _tally(messages)
    batches = [lines for message in messages for lines in message.batches]
    index = LabelIndex()
    levels = np.concatenate([np.empty(0, np.int32), *(index.add(Keys(b.keys)) for b in batches)])
    places, starts = sorted_places(levels, len(index))
    codes = np.empty((len(levels), n_others), np.int32)
    values = np.empty((len(levels), n_values))
    sizes = [len(lines.keys) for lines in batches]
    for lines, own in zip(batches, pieces(places, sizes), strict=True):
        place(frozen(lines.codes), own, codes)
        place(frozen(lines.values), own, values)
    return Coded(index.labels(), starts, codes, values)


def _summarise(summarise: Callable[[Coded], object], shard: Coded) -> tuple[int, object]:
    return len(shard.labels), summarise(shard)
