"""The equations of fixed effects, which need only the movers.

A *mover* is an absorbed level with several cells, such as a worker who has been at two firms. Any
other is a *stayer*: its own effect takes up all that it could tell of the other groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from dask_crossed.arrays import Codes, Floats, Ints, frozen
from dask_crossed.engine.resident import Resident
from dask_crossed.fixed.kernels import graphs
from dask_crossed.records.coding import CodedShard, CodedShards
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.equations import CrossProducts, Equations
from dask_crossed.solvers.projection import Projection
from dask_crossed.solvers.shard import Shard


class Cells(NamedTuple):
    """The distinct pairs of an absorbed level and a level of one other group.

    Attributes
    ----------
    of_records
        Each record's cell.
    starts, codes
        Where each absorbed level's cells start, and each cell's other level.
    """

    of_records: Codes
    starts: Ints
    codes: Codes

    @classmethod
    def of(cls, shard: CodedShard, k: int, layout: EffectsLayout) -> "Cells":
        """With the k-th of the other groups, whose levels count from 0 here."""
        found = cls(*graphs.cells(frozen(shard.starts), frozen(shard.codes), k, layout.size))
        return found._replace(codes=found.codes - np.int32(layout.starts[k]))

    def sums(self, values: Floats | None = None) -> Floats:
        """Of the records' values, or their number."""
        return np.bincount(self.of_records, values, len(self.codes)).astype(float)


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
    coded: CodedShards, layout: EffectsLayout, shards: Sequence[Delayed], weights: Floats
) -> Projection:
    """The solver for these shards of movers, who give the levels of the layout these weights."""
    products = CrossProducts(
        np.empty((0, 0)), np.empty((layout.size, 0)), layout.split(weights[:, None])
    )
    equations = Equations(
        Resident(coded.runner, shards), products, coded.n, coded.n_absorbed, layout, 0
    )
    return Projection(equations, coded.runner.announce)
