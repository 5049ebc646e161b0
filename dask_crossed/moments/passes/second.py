"""Pass 2: each record meets the moments of its row and its column."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Floats, pieces, zeros
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, running_merge, task, tree
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kernels.sums import COUNT, N_MOMENTS, SUM_SQUARES
from dask_crossed.levels.tables import IndexedTables, LevelTable, Responses, Tables, join
from dask_crossed.levels.tally import Tally, data_changed
from dask_crossed.moments.passes.first import Gathered, MomentShard
from dask_crossed.moments.passes.kernels import sweep as kernels
from dask_crossed.moments.passes.kernels.leave_outs import (
    DEGREE,
    N_LEVEL_SUMS,
    PRODUCTS,
    FactorTerms,
    Fitted,
    add_products,
    level_shifts,
)
from dask_crossed.moments.sums import Degrees, FirstPass, LeaveOuts, SecondPass
from dask_crossed.report.sorting import Sorting
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.source import Source

_LEVELS_AT_ONCE = 1 << 14


def fitted(sums: FirstPass, raw_variances: Sequence[float]) -> Fitted:
    """Pass 1 as the kernels take it."""
    total = sums.total
    rows, cols = (
        FactorTerms(float(m.n_levels), m.spread, float(m.power_sum(2)), m.within, variance)
        for m, variance in zip(sums.margins, raw_variances[:2], strict=True)
    )
    scale = total.sum_squares / total.n or 1.0
    return Fitted(
        n=float(total.n),
        mean=total.offset,
        sum_squares=total.sum_squares,
        residual=raw_variances[2],
        scale=scale,
        own=rows,
        other=cols,
    )


def level_degrees(fit: Fitted, side: int, table: Floats, sums: Floats) -> tuple[int, Degrees]:
    """ZN^{1,1}, and one factor's sums as far as they come from its levels."""
    counts, degrees = table[:, COUNT], sums[:, DEGREE]
    # Summed by level size first, T times N_i can be finished in Python's integers.
    sizes = LabelIndex()
    by_size = np.bincount(sizes.add(Keys(pa.array(counts.astype(np.int64)))), degrees)
    classes = list(zip(sizes.labels().to_pylist(), by_size.tolist(), strict=True))
    fourth = 3 * float((table[:, SUM_SQUARES] ** 2 / counts).sum())
    product = sum(size * int(degree) for size, degree in classes)
    return product, Degrees(
        fourth=fourth,
        ratio=math.fsum(degree / size for size, degree in classes),
        square_ratio=0.0,
        degree_squares=float((degrees**2 / counts).sum()),
        leave_outs=_leave_outs(fit, side, table, sums),
    )


def _leave_outs(fit: Fitted, side: int, table: Floats, sums: Floats) -> LeaveOuts:
    if side:
        fit = fit._replace(own=fit.other, other=fit.own)
    moments, n_singular = np.zeros((10, 10)), 0
    first, second = np.triu_indices(3)
    for start in range(0, len(table), _LEVELS_AT_ONCE):
        part = slice(start, start + _LEVELS_AT_ONCE)
        shifts = np.empty((3, len(table[part])))
        n_singular += level_shifts(fit, table[part], sums[part], shifts)
        d = shifts[[side, 1 - side, 2]]
        features = np.vstack([np.ones_like(d[:1]), d, d[first] * d[second]])
        add_products(features.ravel(), d.shape[1], d.shape[1], moments)
    return LeaveOuts(moments, n_singular)


class _Swept(NamedTuple):
    """The sums over all records, unless another message carries them; and those by level."""

    totals: tuple[Tally, Floats, Floats] | None
    level_sums: Sequence[Floats]


_Sweep = Callable[[Iterable[Batch], IndexedTables], _Swept]


def second_pass(
    source: Source, runner: Runner, gathered: Gathered, raw_variances: Sequence[float]
) -> tuple[SecondPass, list[Delayed]]:
    """Read the source again. Returns the sums, and the level tables with T, shard by shard."""
    fit = fitted(gathered.sums, raw_variances)
    origin = gathered.sums.total.origin
    sweep = partial(_sweep, source.names, fit, origin)
    plan = _broadcast if gathered.strategy == "broadcast" else _shuffle
    reading, swept = plan(runner, source, gathered, sweep, origin)
    pairs = list(zip(gathered.shards, swept, strict=True))
    tables = [task("level-tables", partial(_with_degrees, origin), *pair) for pair in pairs]
    parts = [task("second-sums", partial(_summarise, fit, origin), *pair) for pair in pairs]
    root = tree("second-sums", add_up, parts)
    summary, kept = runner.run("pass 2", root, keep=tables, watch=[*reading, *tables], bulky=True)
    (tally, scalars, cell_moments), product, by_level, product_squares = summary
    gathered.tally.check_same(tally)
    scalars = scalars.tolist()
    rows, cols = (
        replace(
            side,
            fourth=side.fourth + scalars[kernels.FOURTH + i],
            square_ratio=scalars[kernels.SQUARE_RATIO + i],
        )
        for i, side in enumerate(by_level)
    )
    return SecondPass(
        degrees=(rows, cols),
        fourth=scalars[kernels.TOTAL_FOURTH],
        product=product,
        inverse_product=scalars[kernels.INVERSE_PRODUCT],
        cells=LeaveOuts(cell_moments, int(scalars[kernels.N_SINGULAR])),
        scale=fit.scale,
        sorting=Sorting.of(scalars[kernels.SORTING :], product_squares, fit.scale),
    ), kept


def _broadcast(
    runner: Runner, source: Source, gathered: Gathered, sweep: _Sweep, origin: float
) -> tuple[list[Delayed], list[Delayed]]:
    """The tasks that read, each with the whole tables; and that which adds up their sums."""
    tables = task("index-levels", partial(_index, origin), *gathered.shards)
    reading = [
        source.tasks("second-pass", sweep, partition, tables) for partition in gathered.partitions
    ]
    return reading, [running_merge("merge-degrees", add_up, reading, runner.threads)]


def _shuffle(
    runner: Runner, source: Source, gathered: Gathered, sweep: _Sweep, origin: float
) -> tuple[list[Delayed], list[Delayed]]:
    """Each partition gets back the entries of the labels that it sent. Its records stay put."""
    shards = gathered.shards
    entries = [
        task("pick-levels", partial(_entries_by_partition, origin), shard) for shard in shards
    ]
    inbox = exchange("moments", entries, len(gathered.partitions), runner)
    reading = [
        source.tasks("second-pass", partial(_sweep_and_split, sweep, i), partition, messages)
        for i, (partition, messages) in enumerate(zip(gathered.partitions, inbox, strict=True))
    ]
    returned = zip(shards, exchange("degrees", reading, len(shards), runner), strict=True)
    return reading, [task("merge-degrees", _add_routed, *pair) for pair in returned]


def _index(origin: float, shard: MomentShard) -> IndexedTables:
    return IndexedTables.of(shard.about(origin))


def _entries_by_partition(origin: float, shard: MomentShard) -> list[Tables]:
    rows, cols = shard.about(origin)
    return [(rows.take(i), cols.take(j)) for i, j in zip(*shard.routes, strict=True)]


def _no_totals(names: tuple[str, ...]) -> tuple[Tally, Floats, Floats]:
    """What `sweep` adds to: a tally, the scalars, and the power sums of the cells' leave-outs."""
    return Tally(names), np.zeros(kernels.N_SCALARS), np.zeros((4, 4))


def _sweep(
    names: tuple[str, ...],
    fit: Fitted,
    origin: float,
    batches: Iterable[Batch],
    known: IndexedTables,
) -> _Swept:
    tally, scalars, cell_moments = _no_totals(names)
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
    places = [*range(N_MOMENTS, N_MOMENTS + PRODUCTS), kernels.PRODUCTS_SLOT]
    level_sums = [table.take(places, axis=1) for table in (rows, cols)]
    return _Swept((tally, scalars, cell_moments), level_sums)


def _with_room(table: Floats) -> Floats:
    """A private copy, in which a level's moments and its sums share a cache line."""
    entries = zeros((len(table), N_MOMENTS + PRODUCTS))
    entries[:, :N_MOMENTS] = table
    entries[:, kernels.PRODUCTS_SLOT] = 0
    return entries


def _sweep_and_split(
    sweep: _Sweep, partition: int, batches: Iterable[Batch], messages: Sequence[Tables]
) -> list[_Swept]:
    totals, sums = sweep(batches, IndexedTables.of(join(messages)))
    cut = [
        pieces(values, map(len, side))
        for values, side in zip(sums, zip(*messages, strict=True), strict=True)
    ]
    carrier = partition % len(messages)
    shares = enumerate(zip(*cut, strict=True))
    return [_Swept(totals if i == carrier else None, share) for i, share in shares]


def _add_routed(shard: MomentShard, parts: Sequence[_Swept]) -> _Swept:
    sums = [np.zeros((len(table), N_LEVEL_SUMS)) for table in shard.tables]
    for side, routes in enumerate(shard.routes):
        for entries, part in zip(routes, parts, strict=True):
            sums[side][entries] += part.level_sums[side]
    totals = [part.totals for part in parts if part.totals]
    return _Swept(add_up(totals or [_no_totals(shard.tally.names)]), sums)


def _with_degrees(origin: float, shard: MomentShard, swept: _Swept) -> Tables:
    rows, cols = (
        LevelTable(table.labels, np.column_stack([table.values, sums[:, DEGREE]]), origin)
        for table, sums in zip(shard.about(origin), swept.level_sums, strict=True)
    )
    return rows, cols


def _summarise(fit: Fitted, origin: float, shard: MomentShard, swept: _Swept) -> tuple[object, ...]:
    rows, cols = shard.about(origin)
    row_sums, col_sums = swept.level_sums
    product, by_row = level_degrees(fit, 0, rows.values, row_sums)
    _, by_col = level_degrees(fit, 1, cols.values, col_sums)
    product_squares = [float(np.square(sums[:, PRODUCTS]).sum()) for sums in swept.level_sums]
    return swept.totals, product, (by_row, by_col), product_squares
