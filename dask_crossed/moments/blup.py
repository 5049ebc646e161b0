"""The effects of intercept terms for given variances, on the iterative solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, Mask
from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.levels.tables import LevelTable
from dask_crossed.records.coding import CodedShard, CodedShards, Coding, Reader, shard_records
from dask_crossed.records.cross_products import prepare
from dask_crossed.records.factored import DenseRows
from dask_crossed.solvers.blocks import EffectsLayout, Woodbury
from dask_crossed.solvers.conjugate import BlockJacobi, Iterate
from dask_crossed.solvers.shard import Padded, Shard
from dask_crossed.sources.source import Source

# The effects are less accurate than the residual, so a few more steps are taken than it asks for.
_MARGIN = 30
# Larger ratios change the effects by less than rounding would.
_LARGEST_RATIO = 1e9


class Solution(NamedTuple):
    """The GLS mean, each group's levels with their effects, sizes and totals, and how it ended."""

    mean: float
    tables: Sequence[LevelTable]
    iterations: int
    residual: float


class BlupRequest(NamedTuple):
    """Two groups, the absorbed one first, and the response as the only value.

    Attributes
    ----------
    labels
        The levels of the second group.
    variances
        Those of the two groups and of the residual.
    on_other_data
        Gives the error for records that are not those of the fit.
    """

    read: Reader
    labels: pa.Array
    n: int
    variances: Sequence[float]
    on_other_data: Callable[[], CrossedError]


@dataclass(frozen=True)
class _MeanOnly:
    width: int = 2
    widths: tuple[int, ...] = (1, 1)
    has_z: bool = False

    @property
    def y(self) -> DenseRows:
        return DenseRows(partial(np.insert, obj=0, values=1, axis=1), np.eye(2))

    def z(self, values: Floats) -> Floats:
        return np.ones((len(values), 2))


def solve(
    source: Source, runner: Runner, request: BlupRequest, tol: float, max_iter: int
) -> Solution:
    """Read the source once, and solve to a relative residual of `tol`."""
    coded = _read(source, runner, request)
    equations, _ = prepare(coded, _MeanOnly())
    *variances, noise = request.variances
    noise = max(noise, max(variances) / _LARGEST_RATIO) or 1.0
    jacobi = BlockJacobi(equations, [np.full((1, 1), v / noise) for v in variances])
    absorbed = equations.absorb(jacobi.absorbed_root)

    def is_done(at: Iterate) -> Mask:
        runner.announce(f"iteration {len(at.alphas)}")
        return _relative_residuals(at) <= tol / _MARGIN

    right = jacobi.right_side(absorbed.sums)
    found = jacobi.solve(jacobi.cold_start(right.copy()), is_done, max_iter)
    (ones, cross), _ = absorbed.gram - found.quadratic(right)
    mean = float(cross / ones) if ones > 0 else 0.0
    net = np.array([[-mean], [1.0]])
    effects = jacobi.effects(found.solution) @ net
    table = partial(_absorbed_table, jacobi.absorbed_root, net, Padded(effects))
    pairs = zip(coded.parts, equations.shards.parts, strict=True)
    parts = [task("effects", table, *pair) for pair in pairs]
    first: LevelTable = runner.fetch(task("effects", LevelTable.concat, parts))
    second = LevelTable(request.labels, np.hstack([effects, equations.products.sums]))
    # Each group's exact effects sum to 0. Trading a constant with the mean converges last.
    tables = [LevelTable(t.labels, t.values.copy()) for t in (first, second)]
    for values in (t.values for t in tables):
        mean += (constant := float(values[:, 0].mean()))
        values[:, 0] -= constant
    return Solution(mean, tables, len(found.alphas), float(_relative_residuals(found).max()))


def _read(source: Source, runner: Runner, request: BlupRequest) -> CodedShards:
    coding = Coding(
        read=request.read,
        labels=[request.labels],
        layout=EffectsLayout((len(request.labels),), (1,)),
        n=request.n,
        n_values=1,
        on_unknown_label=request.on_other_data,
    )
    sharded = shard_records(source, runner, coding, _count)
    if sharded.summary != request.n:
        raise request.on_other_data()
    return sharded.coded


def _count(coded: CodedShard) -> int:
    return len(coded.values)


def _relative_residuals(at: Iterate) -> Floats:
    relative: Floats = np.sqrt(at.sizes / np.where(at.right_sizes, at.right_sizes, 1))
    return relative


def _absorbed_table(
    root: Floats | None, net: Floats, effects: Padded, coded: CodedShard, shard: Shard
) -> LevelTable:
    own = Woodbury(shard.grams, root).variances * shard.net_sums(net, effects)
    return LevelTable(coded.labels, np.hstack([own[:, 0], shard.sums[:, 0]]))
