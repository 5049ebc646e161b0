"""Pass 2: each record meets the moments of its row and its column."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dask_crossed.graph import task, tree, waves
from dask_crossed.jit import Floats
from dask_crossed.passes.arrays import zeros
from dask_crossed.passes.degrees import fitted, level_degrees
from dask_crossed.passes.exchange import exchange
from dask_crossed.passes.first import Gathered, Shard
from dask_crossed.passes.kernels import sweep as kernels
from dask_crossed.passes.kernels.leave_outs import DEGREE, N_LEVEL_SUMS, Fitted
from dask_crossed.passes.runner import Runner
from dask_crossed.passes.tables import IndexedTables, LevelTable, Tables
from dask_crossed.passes.tally import Tally, data_changed
from dask_crossed.sources.source import Batch, Source
from dask_crossed.sums import (
    N_MOMENTS,
    Degrees,
    LeaveOuts,
    SecondPass,
)


@dataclass(frozen=True)
class _Totals:
    """What pass 2 sums over records, whatever their levels."""

    tally: Tally
    scalars: Floats
    cell_moments: Floats

    def __add__(self, other: "_Totals") -> "_Totals":
        tally = Tally.merge([self.tally, other.tally])
        return _Totals(tally, self.scalars + other.scalars, self.cell_moments + other.cell_moments)


# The totals, unless another packet carries them, and the sums for each row and column.
_Swept = tuple[_Totals | None, Sequence[Floats]]


def second_pass(
    source: Source, runner: Runner, gathered: Gathered, raw_variances: Sequence[float]
) -> tuple[SecondPass, list[Delayed]]:
    """Read the source again. Returns the sums, and the level tables with T, shard by shard."""
    fit, origin = fitted(gathered.sums, raw_variances), gathered.sums.total.origin
    sweep = partial(_sweep, source.names, fit, origin)
    broadcast = gathered.strategy == "broadcast"
    build = partial(_broadcast, runner.threads) if broadcast else _shuffle
    lanes, swept = build(source, gathered, sweep, origin)
    pairs = list(zip(gathered.shards, swept, strict=True))
    tables = [task("level-tables", partial(_with_degrees, origin), *pair) for pair in pairs]
    parts = [task("second-sums", partial(_summarise, fit, origin), *pair) for pair in pairs]
    summary = tree("second-sums", _add_summaries, parts)
    (totals, product, *degrees), kept = runner.run(
        "pass 2", summary, keep=tables, watch=[*lanes, *tables], bulky=True
    )
    gathered.tally.check_same(totals.tally)
    scalars = totals.scalars.tolist()
    rows, cols = (
        replace(
            side,
            fourth=side.fourth + scalars[kernels.FOURTH + i],
            square_ratio=scalars[kernels.SQUARE_RATIO + i],
        )
        for i, side in enumerate(degrees)
    )
    cells = LeaveOuts(totals.cell_moments, int(scalars[kernels.N_SINGULAR]))
    fourth, inverse = scalars[kernels.TOTAL_FOURTH], scalars[kernels.INVERSE_PRODUCT]
    return SecondPass((rows, cols), fourth, product, inverse, cells, fit.scale), kept


def _broadcast(
    threads: int, source: Source, gathered: Gathered, sweep: Any, origin: float
) -> tuple[list[Delayed], list[Delayed]]:
    """Every lane gets the whole tables."""
    tables = task("index-levels", partial(_index, origin), gathered.shards[0])
    lanes = [source.tasks("second-pass", sweep, lane, tables) for lane in gathered.lanes]
    return lanes, [waves("merge-degrees", _add_swept, lanes, threads)]


def _shuffle(
    source: Source, gathered: Gathered, sweep: Any, origin: float
) -> tuple[list[Delayed], list[Delayed]]:
    """Every lane gets the lines of the labels that it sent in pass 1; its records stay put."""
    shards = gathered.shards
    lines = [task("pick-levels", partial(_lines_by_lane, origin), shard) for shard in shards]
    inbox = exchange("moments", lines, len(gathered.lanes))
    lanes = [
        source.tasks("second-pass", partial(_sweep_and_split, sweep, i), lane, packets)
        for i, (lane, packets) in enumerate(zip(gathered.lanes, inbox, strict=True))
    ]
    returned = zip(shards, exchange("degrees", lanes, len(shards)), strict=True)
    return lanes, [task("merge-degrees", _add_routed, *pair) for pair in returned]


def _index(origin: float, shard: Shard) -> IndexedTables:
    return IndexedTables.of(shard.about(origin))


def _lines_by_lane(origin: float, shard: Shard) -> list[Tables]:
    rows, cols = shard.about(origin)
    return [(rows.take(i), cols.take(j)) for i, j in zip(*shard.routes, strict=True)]


def _sweep(
    names: tuple[str, ...],
    fit: Fitted,
    origin: float,
    batches: Iterable[Batch],
    known: IndexedTables,
) -> _Swept:
    tally, scalars, cell_moments = Tally(names), np.zeros(kernels.N_SCALARS), np.zeros((4, 4))
    rows, cols = map(_with_room, known.values)
    for batch, keys in tally.watch(batches):
        codes = known.find(keys)
        if min(codes[0].min(), codes[1].min()) < 0:
            raise data_changed()
        cells = batch.counts, batch.sum_squares
        more = kernels.sweep(fit, (rows, cols), codes, batch.values, origin, *cells)
        scalars, cell_moments = scalars + more[0], cell_moments + more[1]
    return _Totals(tally, scalars, cell_moments), [t[:, N_MOMENTS:].copy() for t in (rows, cols)]


def _with_room(table: Floats) -> Floats:
    """A private copy, in which a level's moments and its sums share a cache line."""
    lines = zeros((len(table), N_MOMENTS + N_LEVEL_SUMS))
    lines[:, :N_MOMENTS] = table
    return lines


def _sweep_and_split(
    sweep: Any, lane: int, batches: Iterable[Batch], packets: Sequence[Tables]
) -> list[_Swept]:
    totals, sums = sweep(batches, IndexedTables.joining(packets))
    cut = [
        np.split(values, np.cumsum([len(table) for table in side])[:-1])
        for values, side in zip(sums, zip(*packets, strict=True), strict=True)
    ]
    shares = enumerate(zip(*cut, strict=True))
    return [(totals if i == lane % len(packets) else None, share) for i, share in shares]


def _add_totals(parts: Iterable[_Totals | None]) -> _Totals | None:
    present = [part for part in parts if part]
    return reduce(add, present) if present else None


def _add_swept(parts: Sequence[_Swept]) -> _Swept:
    sums = [reduce(add, side) for side in zip(*(part[1] for part in parts), strict=True)]
    return _add_totals(part[0] for part in parts), sums


def _add_routed(shard: Shard, parts: Sequence[_Swept]) -> _Swept:
    sums = [np.zeros((len(table), N_LEVEL_SUMS)) for table in shard.tables]
    for side, routes in enumerate(shard.routes):
        for lines, (_, share) in zip(routes, parts, strict=True):
            sums[side][lines] += share[side]
    return _add_totals(part[0] for part in parts), sums


def _with_degrees(origin: float, shard: Shard, swept: _Swept) -> Tables:
    rows, cols = (
        LevelTable(table.labels, np.column_stack([table.values, sums[:, DEGREE]]), origin)
        for table, sums in zip(shard.about(origin), swept[1], strict=True)
    )
    return rows, cols


_Summary = tuple[_Totals | None, int, Degrees, Degrees]


def _summarise(fit: Fitted, origin: float, shard: Shard, swept: _Swept) -> _Summary:
    (rows, cols), (totals, (row_sums, col_sums)) = shard.about(origin), swept
    product, by_row = level_degrees(fit, 0, rows.values, row_sums)
    return totals, product, by_row, level_degrees(fit, 1, cols.values, col_sums)[1]


def _add_summaries(parts: Sequence[_Summary]) -> _Summary:
    totals, products, rows, cols = zip(*parts, strict=True)
    return _add_totals(totals), sum(products), reduce(add, rows), reduce(add, cols)
