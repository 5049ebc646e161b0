"""The equations of fixed effects, which need only the movers.

A *mover* is an absorbed level with several cells, such as a worker who has been at two firms. Any
other is a *stayer*: its own effect takes up all that it could tell of the other groups.
"""

import math
from collections.abc import Sequence

import numpy as np
from dask.delayed import Delayed

from dask_crossed.arrays import Codes, Floats, Ints
from dask_crossed.engine.graph import constant, task
from dask_crossed.engine.resident import Resident
from dask_crossed.records.cells import Cells
from dask_crossed.records.coding import CodedShard, CodedShards
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.equations import CrossProducts, Equations
from dask_crossed.solvers.kernels.records import sorted_places
from dask_crossed.solvers.projection import Projection
from dask_crossed.solvers.shard import Shard

# The share of a thread's memory that a joined shard may take. Joining holds it several times over.
_SHARD_SHARE = 1 / 8
# A shard keeps a code and a weight for each record and group.
ENTRY_BYTES = 12


def movers_of(starts: Ints, codes: Codes, weights: Floats, size: int) -> tuple[Shard, Floats]:
    """The movers among levels with these rows, and the weight they give each other level."""
    sizes = np.diff(starts)
    firsts = np.repeat(codes[starts[:-1]], sizes, axis=0)
    is_mover = np.logical_or.reduceat((codes != firsts).any(axis=1), starts[:-1])
    rows = np.flatnonzero(np.repeat(is_mover, sizes))
    codes, weights = codes.take(rows, 0), weights.take(rows)
    starts, n_groups = np.append(0, np.cumsum(sizes[is_mover])), 1 + codes.shape[1]
    shard = Shard(
        starts=starts,
        codes=codes,
        z=None if (weights == 1).all() else np.repeat(np.sqrt(weights)[:, None], n_groups, axis=1),
        widths=np.ones(n_groups, np.int64),
        grams=np.add.reduceat(weights, starts[:-1])[:, None, None],
        sums=np.empty((len(starts) - 1, 1, 0)),
    )
    return shard, np.bincount(codes.ravel(), np.repeat(weights, n_groups - 1), size).astype(float)


def shard_of(layout: EffectsLayout, coded: CodedShard, weights: Floats) -> tuple[Shard, Floats]:
    """The same for coded records. With two groups, a cell's records become one row."""
    if len(layout) != 1:
        return movers_of(coded.starts, coded.codes, weights, layout.size)
    cells = Cells.of(coded, 0, layout)
    return movers_of(cells.starts, cells.codes[:, None], cells.sums(weights), layout.size)


def projection(
    coded: CodedShards,
    layout: EffectsLayout,
    shards: Sequence[Delayed],
    weights: Floats,
    n_bytes: int,
) -> Projection:
    """The solver for these shards of movers, who give the levels of the layout these weights.

    Every shard makes vectors of its own in every pass, so they are first joined into fewer.
    """
    runner = coded.runner
    count = runner.threads * math.ceil(n_bytes / (runner.threads * runner.memory * _SHARD_SHARE))
    if layout.size and 0 < count < len(shards):
        joined = [task("movers", _joined, list(shards[i::count])) for i in range(count)]
        shards = runner.run(
            "", constant("nothing", None), keep=joined, bulky=runner.is_bulky(n_bytes)
        ).kept
    grams = layout.split(weights[:, None])
    products = CrossProducts(np.empty((0, 0)), np.empty((layout.size, 0)), grams)
    equations = Equations(Resident(runner, shards), products, coded.n, coded.n_absorbed, layout, 0)
    return Projection(equations, runner.announce)


def _joined(shards: Sequence[Shard]) -> Shard:
    """In the order of the movers' first codes, which spares a pass a quarter of its time."""
    first, sizes = shards[0], np.concatenate([np.diff(shard.starts) for shard in shards])
    codes, begins = np.concatenate([shard.codes for shard in shards]), np.cumsum(sizes) - sizes
    order = np.empty(len(sizes), np.int64)
    keys = codes[begins, -1]
    order[sorted_places(keys, keys.max(initial=0) + 1)[0]] = np.arange(len(sizes))
    starts = np.append(0, np.cumsum(sizes[order]))
    rows = np.repeat(begins[order] - starts[:-1], sizes[order]) + np.arange(len(codes))
    z = None
    if any(shard.z is not None for shard in shards):
        each = (np.ones((len(s.codes), len(s.widths))) if s.z is None else s.z for s in shards)
        z = np.concatenate(list(each)).take(rows, 0)
    grams = np.concatenate([shard.grams for shard in shards]).take(order, 0)
    return Shard(starts, codes.take(rows, 0), z, first.widths, grams, np.empty((len(grams), 1, 0)))
