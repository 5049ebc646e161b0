"""Repeated cells: bringing each cell's records together, through a shuffle.

Most cells of a log have one record. So a shard only sifts out those that may have more, pools
them exactly, and leaves the others as they came.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Ints, decoded, pieces
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import task, tree
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.copies import Copies
from dask_crossed.levels.index import Keys, cell_codes, cell_words, route
from dask_crossed.levels.kernels.sums import COUNT, MEAN, N_MOMENTS, SUM_SQUARES
from dask_crossed.levels.tables import Responses, add_responses
from dask_crossed.levels.tally import Tally
from dask_crossed.moments.passes.kernels.sieve import may_recur
from dask_crossed.sources.batches import BATCH_RECORDS, Batch
from dask_crossed.sources.labels import from_keys
from dask_crossed.sources.source import (
    PARTITION_RECORDS,
    Fragment,
    Source,
    for_shuffling,
    most_records,
)

# What a record is taken to need in a message.
_MESSAGE_BYTES = 80
_LARGEST_SHARD = 6_000_000
# A batch whose first records show this share of repeats is pooled before it is sent.
_CROWDED, _GLIMPSE = 0.1, 1000


@dataclass(frozen=True)
class CellCounts:
    """The exact number of records and cells, and a repeated cell with its count, if any."""

    tally: Tally
    copies: Copies
    n_records: int
    n_cells: int
    example: tuple[object, object, int] | None


class _Cells(NamedTuple):
    """Batches of records and of pooled cells."""

    tally: Tally
    copies: Copies
    batches: list[Batch]

    def __sizeof__(self) -> int:
        return sum(batch.__sizeof__() for batch in self.batches)


def count_cells(
    source: Source, runner: Runner, average: bool, earlier: Tally | None = None
) -> tuple[Source, CellCounts]:
    """Read the source once, and keep its cells as a source of their own.

    With `average`, each cell then counts as one record. The records must be those of an
    `earlier` reading, if there was one.
    """
    partitions = for_shuffling(source, runner)
    n = source.n_records or PARTITION_RECORDS * len(partitions)
    # Each shard builds level tables of its own, so they are as few as the memory allows. One task
    # reads a whole shard, and may have to send those tables through another shuffle.
    size = max(min(most_records(runner), _LARGEST_SHARD), PARTITION_RECORDS)
    count = min(math.ceil(n / size / runner.threads) * runner.threads, len(partitions)) or 1
    bulky = runner.is_bulky(n * _MESSAGE_BYTES)
    split = partial(_split, source.names, count, earlier is not None)
    parts = [source.tasks("split-cells", partial(split, i), p) for i, p in enumerate(partitions)]
    inboxes = exchange("cells", parts, count, runner, bulky)
    shards = [task("merge-cells", _merge, inbox) for inbox in inboxes]
    counted = tree("count-cells", _add, [task("count-cells", _count, shard) for shard in shards])
    total, kept = runner.run("cells", counted, keep=shards, watch=[*parts, *shards], bulky=bulky)
    if earlier:
        earlier.check_same(total.tally)
    read = partial(_in_batches, average or total.n_cells == total.n_records)
    fragments = [Fragment(read, total.n_cells // len(kept) + 1, (shard,)) for shard in kept]
    return Source(source.columns, fragments, source.schema), total


def _split(
    names: tuple[str, ...], count: int, checked: bool, sender: int, batches: Iterable[Batch]
) -> list[_Cells]:
    tally, copies = Tally(names), Copies()
    shares: list[list[Batch]] = [[] for _ in range(count)]
    batches = batches if checked else (replace(batch, checksum=0) for batch in batches)
    for batch, keys in tally.watch(batches):
        words = cell_words(keys)
        copies.add(words, batch.numbers[0].view(np.int64), batch.spans)
        if len(np.unique(words[:_GLIMPSE])) < (1 - _CROWDED) * len(words[:_GLIMPSE]):
            batch = _pooled([batch])  # or a crowded cell's records would all go to one shard
            words = _words(batch)
        for share, at in zip(shares, route(words, count), strict=True):
            if len(at):
                share.append(_take(batch, at))
    seen = [copies if i == sender % count else Copies() for i in range(count)]
    return list(map(_Cells, tally.shared_out(sender, count), seen, shares))


def _merge(messages: Sequence[_Cells]) -> _Cells:
    tally = Tally.merge([message.tally for message in messages])
    copies = Copies.merge([message.copies for message in messages])
    batches = [batch for message in messages for batch in message.batches]
    if not batches:
        return _Cells(tally, copies, [])
    words = np.concatenate(list(map(_words, batches)))
    suspects = pieces(may_recur(words), map(len, batches))
    single, doubtful = [], []
    for batch, is_suspect in zip(batches, suspects, strict=True):
        is_suspect = is_suspect | (len(batch.numbers) > 1)
        single.append(_take(batch, np.flatnonzero(~is_suspect)))
        doubtful.append(_take(batch, np.flatnonzero(is_suspect)))
    # A shard comes in hundreds of small arrays. If it stayed so, they would be scattered over the
    # heap, and a worker that spilled the shard to disk would get little of its memory back.
    kept = [
        join(some)
        for join, parts in ((_pooled, doubtful), (_joined, single))
        if (some := list(filter(len, parts)))
    ]
    return _Cells(tally, copies, [replace(batch, types=tally.types) for batch in kept])


def _words(batch: Batch) -> Ints:
    return cell_words(list(map(Keys, batch.labels)))


def _take(batch: Batch, at: Ints) -> Batch:
    labels = tuple(decoded(keys.take(at)) for keys in batch.labels)
    numbers = tuple(column.take(at) for column in batch.numbers)
    return Batch(labels, batch.types, numbers, checksum=0)


def _labels(batches: Sequence[Batch]) -> tuple[pa.Array, ...]:
    factors = zip(*(map(decoded, batch.labels) for batch in batches), strict=True)
    return tuple(map(pa.concat_arrays, factors))


def _joined(batches: Sequence[Batch]) -> Batch:
    """Single records, in one batch."""
    values = np.concatenate([batch.numbers[0] for batch in batches])
    return Batch(_labels(batches), batches[0].types, (values,), checksum=0)


def _pooled(batches: Sequence[Batch]) -> Batch:
    """One entry for each cell."""
    labels = _labels(batches)
    codes, n_cells = cell_codes(list(map(Keys, labels)))
    member = np.empty(n_cells, np.int64)
    member[codes] = np.arange(len(codes))
    parts = [Responses(*batch.numbers) for batch in batches]
    # About one of its own responses, a cell of one record keeps that response to the last bit.
    origins = np.concatenate([part.values for part in parts])[member]
    table = np.zeros((n_cells, N_MOMENTS))
    for part, own in zip(parts, pieces(codes, map(len, batches)), strict=True):
        add_responses(table, own, part._replace(values=part.values - origins[own]), 0.0)
    numbers = origins + table[:, MEAN], table[:, COUNT].copy(), table[:, SUM_SQUARES].copy()
    return Batch(tuple(keys.take(member) for keys in labels), batches[0].types, numbers, checksum=0)


def _count(cells: _Cells) -> CellCounts:
    n_cells = sum(map(len, cells.batches))
    if not n_cells or (counts := Responses(*cells.batches[0].numbers).counts) is None:
        return CellCounts(cells.tally, cells.copies, n_cells, n_cells, None)
    most, pooled = int(counts.argmax()), cells.batches[0]
    row, col = (
        from_keys(keys[most : most + 1], kind.arrow)[0].as_py()
        for keys, kind in zip(pooled.labels, pooled.types, strict=True)
    )
    example = (row, col, int(counts[most])) if counts[most] > 1 else None
    n_records = n_cells + int(counts.sum()) - len(counts)
    return CellCounts(cells.tally, cells.copies, n_records, n_cells, example)


def _add(parts: Sequence[CellCounts]) -> CellCounts:
    return CellCounts(
        Tally.merge([part.tally for part in parts]),
        Copies.merge([part.copies for part in parts]),
        sum(part.n_records for part in parts),
        sum(part.n_cells for part in parts),
        next((part.example for part in parts if part.example), None),
    )


def _in_batches(as_records: bool, cells: _Cells) -> Iterator[Batch]:
    yield Batch((pa.array([], pa.int64()),) * 2, (), (np.empty(0),), cells.tally.n_dropped)
    for batch in cells.batches:
        numbers = batch.numbers[: 1 if as_records else None]
        for start in range(0, len(batch), BATCH_RECORDS):
            part = slice(start, start + BATCH_RECORDS)
            labels = tuple(keys[part] for keys in batch.labels)
            yield replace(batch, labels=labels, numbers=tuple(column[part] for column in numbers))
