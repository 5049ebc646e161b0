"""Pass 2: each record meets the moments of its row and its column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from dask_crossed.arrays import Floats, pieces, zeros
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, running_merge, task, tree
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.building import Responses
from dask_crossed.levels.kernels.sums import N_MOMENTS
from dask_crossed.levels.tables import IndexedTables, LevelTable, Tables
from dask_crossed.levels.tally import Tally, data_changed
from dask_crossed.moments.passes.degrees import fitted, level_degrees
from dask_crossed.moments.passes.first import Gathered, Shard
from dask_crossed.moments.passes.kernels import sweep as kernels
from dask_crossed.moments.passes.kernels.leave_outs import DEGREE, N_LEVEL_SUMS, Fitted
from dask_crossed.moments.sums import Degrees, LeaveOuts, SecondPass
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.source import Source


class _Totals(NamedTuple):
    """What pass 2 sums over records, whatever their levels."""

    tally: Tally
    scalars: Floats
    cell_moments: Floats


class _Swept(NamedTuple):
    """The totals, unless another message carries them, and each factor's sums by level."""

    totals: _Totals | None
    level_sums: Sequence[Floats]


class _Summary(NamedTuple):
    totals: _Totals | None
    product: int
    rows: Degrees
    cols: Degrees


class _Tasks(NamedTuple):
    """Those that read the partitions, and those that give each shard its sums."""

    reading: list[Delayed]
    by_shard: list[Delayed]


_Sweep = Callable[[Iterable[Batch], IndexedTables], _Swept]


def second_pass(
    source: Source, runner: Runner, gathered: Gathered, raw_variances: Sequence[float]
) -> tuple[SecondPass, list[Delayed]]:
    """Read the source again. Returns the sums, and the level tables with T, shard by shard."""
    fit = fitted(gathered.sums, raw_variances)
    origin = gathered.sums.total.origin
    sweep = partial(_sweep, source.names, fit, origin)
    broadcast = gathered.strategy == "broadcast"
    tasks = (_broadcast if broadcast else _shuffle)(runner, source, gathered, sweep, origin)
    pairs = list(zip(gathered.shards, tasks.by_shard, strict=True))
    tables = [task("level-tables", partial(_with_degrees, origin), *pair) for pair in pairs]
    parts = [task("second-sums", partial(_summarise, fit, origin), *pair) for pair in pairs]
    root = tree("second-sums", _add_summaries, parts)
    watch = [*tasks.reading, *tables]
    summary, kept = runner.run("pass 2", root, keep=tables, watch=watch, bulky=True)
    totals = summary.totals
    gathered.tally.check_same(totals.tally)
    scalars = totals.scalars.tolist()
    rows, cols = (
        replace(
            side,
            fourth=side.fourth + scalars[kernels.FOURTH + i],
            square_ratio=scalars[kernels.SQUARE_RATIO + i],
        )
        for i, side in enumerate((summary.rows, summary.cols))
    )
    cells = LeaveOuts(totals.cell_moments, int(scalars[kernels.N_SINGULAR]))
    fourth, inverse = scalars[kernels.TOTAL_FOURTH], scalars[kernels.INVERSE_PRODUCT]
    return SecondPass((rows, cols), fourth, summary.product, inverse, cells, fit.scale), kept


def _broadcast(
    runner: Runner, source: Source, gathered: Gathered, sweep: _Sweep, origin: float
) -> _Tasks:
    """Every partition gets the whole tables."""
    tables = task("index-levels", partial(_index, origin), *gathered.shards)
    reading = [
        source.tasks("second-pass", sweep, partition, tables) for partition in gathered.partitions
    ]
    return _Tasks(reading, [running_merge("merge-degrees", _add_swept, reading, runner.threads)])


def _shuffle(
    runner: Runner, source: Source, gathered: Gathered, sweep: _Sweep, origin: float
) -> _Tasks:
    """Every partition gets the lines of the labels that it sent in pass 1; its records stay put."""
    shards = gathered.shards
    lines = [task("pick-levels", partial(_lines_by_partition, origin), shard) for shard in shards]
    inbox = exchange("moments", lines, len(gathered.partitions), runner)
    reading = [
        source.tasks("second-pass", partial(_sweep_and_split, sweep, i), partition, messages)
        for i, (partition, messages) in enumerate(zip(gathered.partitions, inbox, strict=True))
    ]
    returned = zip(shards, exchange("degrees", reading, len(shards), runner), strict=True)
    return _Tasks(reading, [task("merge-degrees", _add_routed, *pair) for pair in returned])


def _index(origin: float, shard: Shard) -> IndexedTables:
    return IndexedTables.of(shard.about(origin))


def _lines_by_partition(origin: float, shard: Shard) -> list[Tables]:
    rows, cols = shard.about(origin)
    return [(rows.take(i), cols.take(j)) for i, j in zip(*shard.routes, strict=True)]


def _sweep(
    names: tuple[str, ...],
    fit: Fitted,
    origin: float,
    batches: Iterable[Batch],
    known: IndexedTables,
) -> _Swept:
    tally = Tally(names)
    scalars = np.zeros(kernels.N_SCALARS)
    cell_moments = np.zeros((4, 4))
    rows, cols = map(_with_room, known.values)
    for batch, keys in tally.watch(batches):
        codes = known.find(keys)
        if min(side.min() for side in codes) < 0:
            raise data_changed()
        values, counts, sum_squares = Responses(*batch.numbers)
        if counts is None and fit.own.spread != fit.n - fit.own.levels:
            # Beside repeated cells, a lone record must be taken for the cell that it is.
            counts = np.ones(len(values))
            sum_squares = np.zeros(len(values))
        more_scalars, more_moments = kernels.sweep(
            fit, (rows, cols), codes, values, origin, counts, sum_squares
        )
        scalars, cell_moments = scalars + more_scalars, cell_moments + more_moments
    level_sums = [table[:, N_MOMENTS:].copy() for table in (rows, cols)]
    return _Swept(_Totals(tally, scalars, cell_moments), level_sums)


def _with_room(table: Floats) -> Floats:
    """A private copy, in which a level's moments and its sums share a cache line."""
    lines = zeros((len(table), N_MOMENTS + N_LEVEL_SUMS))
    lines[:, :N_MOMENTS] = table
    return lines


def _sweep_and_split(
    sweep: _Sweep, partition: int, batches: Iterable[Batch], messages: Sequence[Tables]
) -> list[_Swept]:
    totals, sums = sweep(batches, IndexedTables.joining(messages))
    cut = [
        pieces(values, map(len, side))
        for values, side in zip(sums, zip(*messages, strict=True), strict=True)
    ]
    carrier = partition % len(messages)
    shares = enumerate(zip(*cut, strict=True))
    return [_Swept(totals if i == carrier else None, share) for i, share in shares]


def _add_totals(parts: Iterable[_Totals | None]) -> _Totals | None:
    present = [part for part in parts if part]
    return add_up(present) if present else None


def _add_swept(parts: Sequence[_Swept]) -> _Swept:
    sums = add_up([part.level_sums for part in parts])
    return _Swept(_add_totals(part.totals for part in parts), sums)


def _add_routed(shard: Shard, parts: Sequence[_Swept]) -> _Swept:
    sums = [np.zeros((len(table), N_LEVEL_SUMS)) for table in shard.tables]
    for side, routes in enumerate(shard.routes):
        for lines, part in zip(routes, parts, strict=True):
            sums[side][lines] += part.level_sums[side]
    return _Swept(_add_totals(part.totals for part in parts), sums)


def _with_degrees(origin: float, shard: Shard, swept: _Swept) -> Tables:
    rows, cols = (
        LevelTable(table.labels, np.column_stack([table.values, sums[:, DEGREE]]), origin)
        for table, sums in zip(shard.about(origin), swept.level_sums, strict=True)
    )
    return rows, cols


def _summarise(fit: Fitted, origin: float, shard: Shard, swept: _Swept) -> _Summary:
    rows, cols = shard.about(origin)
    row_sums, col_sums = swept.level_sums
    product, by_row = level_degrees(fit, 0, rows.values, row_sums)
    _, by_col = level_degrees(fit, 1, cols.values, col_sums)
    return _Summary(swept.totals, product, by_row, by_col)


def _add_summaries(parts: Sequence[_Summary]) -> _Summary:
    totals, products, rows, cols = zip(*parts, strict=True)
    return _Summary(_add_totals(totals), sum(products), add_up(rows), add_up(cols))
