"""The best linear unbiased predictor (BLUP) for a moment fit's variances, on the iterative solver.

The solver eliminates, or *absorbs*, the factor with more levels, and iterates on the other.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral

import numpy as np
import pyarrow as pa
from dask.utils import format_bytes

from dask_crossed.arrays import Floats, Mask
from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, warn
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import COUNT, MEAN
from dask_crossed.levels.places import InProcess
from dask_crossed.levels.tables import LevelTable
from dask_crossed.levels.tally import Tally
from dask_crossed.moments.effects import Effects
from dask_crossed.moments.estimators.inference import MomentInference
from dask_crossed.moments.passes.cells import count_cells
from dask_crossed.moments.sums import Total
from dask_crossed.records.coding import CodedShard, CodedShards, Coding, shard_records
from dask_crossed.records.cross_products import prepare
from dask_crossed.records.factored import DenseRows
from dask_crossed.report.progress import progress_bar
from dask_crossed.solvers.blocks import EffectsLayout, Woodbury
from dask_crossed.solvers.conjugate import BlockJacobi, Iterate
from dask_crossed.solvers.shard import Padded, Shard
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.columns import in_roles
from dask_crossed.sources.matching import Matcher
from dask_crossed.sources.opening import open_source

# The effects are less accurate than the residual, so a few more steps are taken than it asks for.
_EXTRA_ACCURACY = 30
# Larger ratios change the effects by less than rounding would.
_LARGEST_RATIO = 1e9
# The level tables, their index, and the vectors of the solver.
_BYTES_PER_LEVEL = 300
# Codes are 32-bit integers.
_MAX_LEVELS = 2**31


def blup(
    inference: MomentInference,
    levels: Levels,
    data: object,
    *,
    tol: float,
    max_iter: int,
    progress: bool | None,
) -> Effects:
    """Code the records once, and solve Henderson's equations over them."""
    if not (0 < tol < 1 and isinstance(max_iter, Integral) and max_iter >= 1):
        raise CrossedError(
            "tol must lie between 0 and 1, and max_iter be a whole number from 1 up."
        )
    sums, design, total = inference.sums, inference.design, inference.sums.first.total
    source = open_source(data, in_roles(sums.names)).records("drop")
    order = [0, 1] if design.n_rows >= design.n_cols else [1, 0]
    with progress_bar(progress) as show:
        runner = Runner.current(show, source.needs)
        _check_memory(design.n_rows + design.n_cols, runner)
        if sums.n_averaged:
            source, _ = count_cells(source, runner, average=True)
        fitted = levels.whole()
        labels = fitted[order[1]].labels
        matchers = [matcher for (matcher,) in levels.matchers(source.names, range(2))]
        coding = Coding(
            read=partial(_read, matchers, order, total.mean),
            labels=[labels],
            layout=EffectsLayout((len(labels),), (1,)),
            n=total.n,
            n_values=1,
            on_unknown_label=_other_data,
        )
        coded, _, n = shard_records(source, runner, coding, _count)
        if n != total.n:
            raise _other_data()
        variances = inference.variances[[*order, 2]].tolist()
        mean, solved, found = _solve(coded, labels, variances, tol, max_iter)
    tables = tuple(
        _checked(solved[k], table, total) for k, table in zip(order, fitted, strict=True)
    )
    iterations, residual = len(found.alphas), float(_relative_residuals(found).max())
    if not (converged := residual <= tol):
        warn(
            f"blup stopped after {iterations} iterations at a relative residual of "
            f"{residual:.1e}, short of tol={tol:g}. Raise max_iter or tol."
        )
    kept = Levels(levels.types, (1, 1), InProcess(tables))
    return Effects(sums.names, total.mean + mean, iterations, converged, kept)


def _check_memory(n_levels: int, runner: Runner) -> None:
    need = n_levels * _BYTES_PER_LEVEL
    if need > runner.memory or n_levels >= _MAX_LEVELS:
        raise CrossedError(
            f"blup needs about {format_bytes(need)} of memory per thread for {n_levels:,} levels, "
            f"and there is {format_bytes(runner.memory)}. Use fewer threads or larger workers, or "
            "use predict, which has no such limit."
        )


def _read(
    matchers: Sequence[Matcher], order: list[int], mean: float, batches: Iterable[Batch], _: Tally
) -> Iterator[tuple[list[Keys], Floats]]:
    for batch in filter(len, batches):
        matched = [matchers[k].from_keys(batch.labels[k], batch.types[k]) for k in order]
        if any(is_new is not None and is_new.true_count for _, is_new in matched):
            raise _other_data()
        yield [Keys(keys) for keys, _ in matched], batch.numbers[0][:, None] - mean


def _checked(solved: LevelTable, fitted: LevelTable, total: Total) -> LevelTable:
    """The effects of the fit's levels, if those have the sizes and the means that they had."""
    entries = LabelIndex.of(solved.labels).find(Keys(fitted.labels))
    effects, counts, totals = solved.values[entries].T
    # Loose enough for responses that went through text or float32 since the fit.
    slack = 1e-5 * math.sqrt(total.sum_squares / total.n) + 1e-14 * abs(total.mean)
    gaps = totals / np.maximum(counts, 1) - (fitted.values[:, MEAN] - total.offset)
    if entries.min() < 0 or (counts != fitted.values[:, COUNT]).any() or abs(gaps).max() > slack:
        raise _other_data()
    return LevelTable(fitted.labels, effects[:, None].copy())


def _other_data() -> CrossedError:
    return CrossedError(
        "blup needs the data that the model was fitted to, and these differ from them. Pass the "
        "same records, or fit these first."
    )


def _count(coded: CodedShard) -> int:
    return len(coded.values)


@dataclass(frozen=True)
class _MeanOnly:
    """The columns of y ~ 1 + (1 | row) + (1 | col), as the solver asks for them."""

    width: int = 2
    widths: tuple[int, ...] = (1, 1)
    has_z: bool = False

    @property
    def y(self) -> DenseRows:
        return DenseRows(partial(np.insert, obj=0, values=1, axis=1), np.eye(2))

    def z(self, values: Floats) -> Floats:
        return np.ones((len(values), 2))


def _solve(
    coded: CodedShards, labels: pa.Array, variances: Sequence[float], tol: float, max_iter: int
) -> tuple[float, list[LevelTable], Iterate]:
    """The GLS mean; each factor's levels with their effects, sizes and totals; the last iterate.

    The absorbed factor comes first, and `labels` are the other's.
    """
    equations, _ = prepare(coded, _MeanOnly())
    *variances, noise = variances
    noise = max(noise, max(variances) / _LARGEST_RATIO) or 1.0
    jacobi = BlockJacobi(equations, [np.full((1, 1), v / noise) for v in variances])
    absorbed = equations.absorb(jacobi.absorbed_root)

    def is_done(at: Iterate) -> Mask:
        coded.runner.announce(f"iteration {len(at.alphas)}")
        return _relative_residuals(at) <= tol / _EXTRA_ACCURACY

    right = jacobi.right_side(absorbed.sums)
    found = jacobi.solve(jacobi.cold_start(right.copy()), is_done, max_iter)
    (ones, cross), _ = absorbed.gram - found.quadratic(right)
    mean = float(cross / ones) if ones > 0 else 0.0
    net = np.array([[-mean], [1.0]])
    effects = jacobi.effects(found.solution) @ net
    table = partial(_absorbed_table, jacobi.absorbed_root, net, Padded(effects))
    pairs = zip(coded.parts, equations.shards.parts, strict=True)
    parts = [task("effects", table, *pair) for pair in pairs]
    first: LevelTable = coded.runner.fetch(task("effects", LevelTable.concat, parts))
    second = LevelTable(labels, np.hstack([effects, equations.products.sums]))
    # Each group's exact effects sum to 0. Trading a constant with the mean converges last.
    tables = [LevelTable(t.labels, t.values.copy()) for t in (first, second)]
    for values in (t.values for t in tables):
        mean += (constant := float(values[:, 0].mean()))
        values[:, 0] -= constant
    return mean, tables, found


def _relative_residuals(at: Iterate) -> Floats:
    return np.sqrt(at.sizes / np.where(at.right_sizes, at.right_sizes, 1))


def _absorbed_table(
    root: Floats | None, net: Floats, effects: Padded, coded: CodedShard, shard: Shard
) -> LevelTable:
    own = Woodbury(shard.grams, root).variances * shard.net_sums(net, effects)
    return LevelTable(coded.labels, np.hstack([own[:, 0], shard.sums[:, 0]]))
