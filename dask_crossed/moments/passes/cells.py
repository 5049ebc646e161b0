"""Repeated cells: bringing each cell's records together, through a shuffle."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import task, tree
from dask_crossed.engine.jit import Codes, Ints
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.index import Keys, cell_codes, cell_words, route
from dask_crossed.levels.kernels.sums import COUNT, MEAN, N_MOMENTS, SUM_SQUARES
from dask_crossed.levels.tables import Responses, add_responses
from dask_crossed.levels.tally import Tally
from dask_crossed.sources.labels import from_keys
from dask_crossed.sources.partitioning import for_shuffling
from dask_crossed.sources.source import BATCH_RECORDS, Batch, Fragment, Source


@dataclass(frozen=True)
class CellCounts:
    """The exact number of records and cells, and a repeated cell with its count, if any."""

    tally: Tally
    n_records: int
    n_cells: int
    example: tuple[object, object, int] | None


def count_cells(source: Source, runner: Runner, average: bool) -> tuple[Source, CellCounts]:
    """Read the source once, and keep its cells as a source of their own.

    With `average`, each cell then counts as one record.
    """
    partitions = for_shuffling(source, runner)
    split = partial(_split, source.names, len(partitions))
    parts = [source.tasks("split-cells", split, partition) for partition in partitions]
    merge = partial(_merge, source.names)
    shards = [
        task("merge-cells", merge, p) for p in exchange("cells", parts, len(partitions), runner)
    ]
    counted = [task("count-cells", partial(_count, source.names), shard) for shard in shards]
    total, kept = runner.run(
        "cells",
        tree("count-cells", _add, counted),
        keep=shards,
        watch=[*parts, *shards],
        bulky=True,
    )
    fragments = [Fragment(_alone, total.n_cells // len(kept) + 1, (shard,)) for shard in kept]
    single = average or total.n_cells == total.n_records
    return replace(source, fragments=fragments, clean=partial(_in_batches, single)), total


def _split(names: tuple[str, ...], count: int, batches: Iterable[Batch]) -> list[Batch]:
    """A partition's cells by destination, pooled first so that a crowded cell sends one line."""
    records = _concat(names, batches)
    if not len(records):
        return [records] + [replace(records, n_dropped=0)] * (count - 1)
    keys = list(map(Keys, records.labels))
    messages = []
    for i, at in enumerate(route(cell_words(keys), count)):
        labels = tuple(factor.take(at) for factor in keys)
        numbers = tuple(column[at] for column in records.numbers)
        share = Batch(labels, records.types, numbers, 0 if i else records.n_dropped)
        # Passing through a tally gives each message the checksum of its own records.
        messages.append(_merge(names, [share]))
    return messages


def _merge(names: tuple[str, ...], messages: Sequence[Batch]) -> Batch:
    return _pooled(_concat(names, messages))


def _concat(names: tuple[str, ...], batches: Iterable[Batch]) -> Batch:
    tally = Tally(names)
    filled = [batch for batch, _ in tally.watch(batches)]
    if not filled:
        return Batch((pa.array([], pa.int64()),) * 2, (), (np.empty(0),), tally.n_dropped)
    factors = zip(*(map(_decoded, batch.labels) for batch in filled), strict=True)
    labels = tuple(map(pa.concat_arrays, factors))
    numbers = tuple(map(np.concatenate, zip(*(batch.numbers for batch in filled), strict=True)))
    return Batch(labels, tally.types, numbers, tally.n_dropped, tally.checksum)


def _decoded(keys: pa.Array) -> pa.Array:
    return keys.dictionary_decode() if pa.types.is_dictionary(keys.type) else keys


def _pooled(batch: Batch) -> Batch:
    """One line for each cell."""
    if not len(batch):
        return batch
    codes, n_cells = cell_codes(list(map(Keys, batch.labels)))
    member, responses = _members(codes, n_cells), Responses(*batch.numbers)
    # About one of its own responses, a cell of one record keeps that response to the last bit.
    origins = responses.values[member]
    table = np.zeros((n_cells, N_MOMENTS))
    add_responses(table, codes, responses._replace(values=responses.values - origins[codes]), 0.0)
    numbers = origins + table[:, MEAN], table[:, COUNT].copy(), table[:, SUM_SQUARES].copy()
    return replace(batch, labels=tuple(keys.take(member) for keys in batch.labels), numbers=numbers)


def _members(codes: Codes, n_cells: int) -> Ints:
    member = np.empty(n_cells, np.int64)
    member[codes] = np.arange(len(codes))
    return member


def _count(names: tuple[str, ...], cells: Batch) -> CellCounts:
    tally = Tally(names, types=cells.types, n_dropped=cells.n_dropped, checksum=cells.checksum or 0)
    if (counts := Responses(*cells.numbers).counts) is None:
        return CellCounts(tally, 0, 0, None)
    most = int(counts.argmax())
    row, col = (
        from_keys(keys[most : most + 1], kind.arrow)[0].as_py()
        for keys, kind in zip(cells.labels, cells.types, strict=True)
    )
    count = int(counts[most])
    return CellCounts(
        tally, int(counts.sum()), len(cells), (row, col, count) if count > 1 else None
    )


def _add(parts: Sequence[CellCounts]) -> CellCounts:
    return CellCounts(
        Tally.merge([part.tally for part in parts]),
        sum(part.n_records for part in parts),
        sum(part.n_cells for part in parts),
        next((part.example for part in parts if part.example), None),
    )


def _alone(cells: Batch) -> list[Batch]:
    return [cells]


def _in_batches(single: bool, cells: Batch) -> Iterator[Batch]:
    for start in range(0, len(cells) or 1, BATCH_RECORDS):
        part = slice(start, start + BATCH_RECORDS)
        yield Batch(
            tuple(keys[part] for keys in cells.labels),
            cells.types,
            tuple(column[part] for column in cells.numbers[: 1 if single else None]),
            0 if start else cells.n_dropped,
            0 if start else cells.checksum,
        )
