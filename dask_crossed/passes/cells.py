"""Repeated cells: bringing each cell's records together, through a shuffle."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dask_crossed.graph import task, tree
from dask_crossed.jit import Codes
from dask_crossed.passes.exchange import exchange, senders
from dask_crossed.passes.index import Keys, cell_codes, cell_words, route
from dask_crossed.passes.runner import Runner
from dask_crossed.passes.tables import add_batch
from dask_crossed.passes.tally import Tally
from dask_crossed.sources.labels import from_keys
from dask_crossed.sources.source import BATCH_RECORDS, Batch, Piece, Source
from dask_crossed.sums import COUNT, MEAN, N_MOMENTS, SUM_SQUARES


@dataclass(frozen=True)
class Census:
    """The exact number of records and cells, and a repeated cell with its count, if any."""

    tally: Tally
    n_records: int
    n_cells: int
    example: tuple[Any, Any, int] | None


def count_cells(source: Source, runner: Runner, average: bool) -> tuple[Source, Census]:
    """Read the source once, and keep its cells as a source of their own.

    With `average`, each cell then counts as one record.
    """
    lanes = senders(source, runner)
    split = partial(_split, source.names, len(lanes))
    parts = [source.tasks("split-cells", split, lane) for lane in lanes]
    merge = partial(_merge, source.names)
    shards = [task("merge-cells", merge, p) for p in exchange("cells", parts, len(lanes))]
    counts = [task("count-cells", partial(_census, source.names), shard) for shard in shards]
    census, kept = runner.run(
        "cells", tree("count-cells", _add, counts), keep=shards, watch=[*parts, *shards], bulky=True
    )
    pieces = [Piece(_alone, census.n_cells // len(kept) + 1, (shard,)) for shard in kept]
    single = average or census.n_cells == census.n_records
    return replace(source, pieces=pieces, clean=partial(_in_batches, single)), census


def _split(names: tuple[str, ...], count: int, batches: Iterable[Batch]) -> list[Batch]:
    """A lane's cells by destination, pooled first so that a crowded cell sends one line."""
    records = _concat(names, batches)
    if not len(records):
        return [records] + [replace(records, n_dropped=0)] * (count - 1)
    keys = Keys(records.labels[0]), Keys(records.labels[1])
    packets = []
    for i, at in enumerate(route(cell_words(keys), count)):
        labels, n_dropped = (keys[0].take(at), keys[1].take(at)), 0 if i else records.n_dropped
        # Passing through a tally gives each packet the checksum of its own records.
        packets.append(_merge(names, [Batch(labels, records.types, records.values[at], n_dropped)]))
    return packets


def _merge(names: tuple[str, ...], packets: Sequence[Batch]) -> Batch:
    return _pooled(_concat(names, packets))


def _concat(names: tuple[str, ...], batches: Iterable[Batch]) -> Batch:
    tally = Tally(names)
    filled = [batch for batch, _ in tally.watch(batches)]
    types = tally.types[0], tally.types[1]
    if not filled:
        return Batch((pa.array([], pa.int64()),) * 2, types, np.empty(0), tally.n_dropped)
    rows, cols = (pa.concat_arrays([_decoded(b.labels[side]) for b in filled]) for side in range(2))
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(batch, name) for batch in filled])
        for name in ("values", "counts", "sum_squares")
        if getattr(filled[0], name) is not None
    }
    return Batch((rows, cols), types, n_dropped=tally.n_dropped, checksum=tally.checksum, **joined)


def _decoded(keys: pa.Array) -> pa.Array:
    return keys.dictionary_decode() if pa.types.is_dictionary(keys.type) else keys


def _pooled(batch: Batch) -> Batch:
    """One line for each cell."""
    if not len(batch):
        return batch
    codes, n_cells = cell_codes((Keys(batch.labels[0]), Keys(batch.labels[1])))
    member = _members(codes, n_cells)
    # About one of its own responses, a cell of one record keeps that response to the last bit.
    origins = batch.values[member]
    table = np.zeros((n_cells, N_MOMENTS))
    add_batch(table, codes, replace(batch, values=batch.values - origins[codes]), 0.0)
    return replace(
        batch,
        labels=(batch.labels[0].take(member), batch.labels[1].take(member)),
        values=origins + table[:, MEAN],
        counts=table[:, COUNT].copy(),
        sum_squares=table[:, SUM_SQUARES].copy(),
    )


def _members(codes: Codes, n_cells: int) -> Any:
    member = np.empty(n_cells, np.int64)
    member[codes] = np.arange(len(codes))
    return member


def _census(names: tuple[str, ...], cells: Batch) -> Census:
    tally = Tally(names, types=cells.types, n_dropped=cells.n_dropped, checksum=cells.checksum or 0)
    if cells.counts is None:
        return Census(tally, 0, 0, None)
    most = int(cells.counts.argmax())
    row, col = (
        from_keys(keys[most : most + 1], kind.arrow)[0].as_py()
        for keys, kind in zip(cells.labels, cells.types, strict=True)
    )
    count = int(cells.counts[most])
    return Census(
        tally, int(cells.counts.sum()), len(cells), (row, col, count) if count > 1 else None
    )


def _add(parts: Sequence[Census]) -> Census:
    return Census(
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
        counts, sum_squares = (
            None if single or array is None else array[part]
            for array in (cells.counts, cells.sum_squares)
        )
        yield Batch(
            (cells.labels[0][part], cells.labels[1][part]),
            cells.types,
            cells.values[part],
            0 if start else cells.n_dropped,
            counts,
            sum_squares,
            0 if start else cells.checksum,
        )
