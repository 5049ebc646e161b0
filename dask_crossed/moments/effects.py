"""The best linear unbiased predictor for a moment fit's variances, by the mixed model's solver."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from numbers import Integral

import dask.dataframe as dd
import numpy as np
from dask.utils import format_bytes

from dask_crossed.arrays import Floats
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, warn
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import COUNT, MEAN
from dask_crossed.levels.places import InProcess
from dask_crossed.levels.tables import LevelTable
from dask_crossed.levels.tally import Tally
from dask_crossed.moments import blup as solver
from dask_crossed.moments import predictions
from dask_crossed.moments.estimators.inference import MomentInference
from dask_crossed.moments.level_tables import effect_columns, table_formats
from dask_crossed.moments.passes.cells import count_cells
from dask_crossed.moments.sums import Total
from dask_crossed.report.progress import progress_bar
from dask_crossed.scoring.frames import Series, as_series
from dask_crossed.scoring.lookup import score
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.columns import in_roles
from dask_crossed.sources.matching import Matcher
from dask_crossed.sources.opening import open_source
from dask_crossed.store.folders import Contents
from dask_crossed.store.storable import Storable

# The level tables, their index, and the vectors of the solver.
_BYTES_PER_LEVEL = 300
# Codes are 32-bit integers.
_MAX_LEVELS = 2**31


class Effects(Storable):
    """The GLS mean and the predicted effect of every level. Made by `CrossedFit.blup`.

    Attributes
    ----------
    names : tuple of str
        The row, column and value columns that were fitted.
    mean : float
        The generalised least squares estimate of μ.
    iterations : int
        How many conjugate gradient steps were taken, each a pass over the coded records.
    converged : bool
        Whether the tolerance was reached.
    """

    def __init__(
        self, names: tuple[str, ...], mean: float, iterations: int, converged: bool, levels: Levels
    ) -> None:
        self.names, self._levels = names, levels
        self.mean, self.iterations, self.converged = mean, iterations, converged

    @property
    def rows(self) -> dd.DataFrame:
        """A Dask frame of `label` and `effect`, an entry for each row: lme4's ``ranef``."""
        return self._levels.frame(0, effect_columns)

    @property
    def cols(self) -> dd.DataFrame:
        """A Dask frame of `label` and `effect`, an entry for each column."""
        return self._levels.frame(1, effect_columns)

    def predict(self, pairs: object) -> Series:
        """Predict the mean plus both effects. A new level's effect is 0.

        Parameters
        ----------
        pairs : pandas or Dask DataFrame, Arrow table, or path
            With the fit's row and column labels, as for `CrossedFit.predict`.

        Returns
        -------
        pandas.Series or dask.dataframe.Series
            Aligned with `pairs`; NaN where a label is null.
        """
        function = partial(predictions.summed_effects, self.mean)
        return as_series(score(self._levels, pairs, in_roles(self.names[:2]), function))

    def _contents(self) -> Contents:
        model = {"kind": "effects", "format_version": 1, "origin": 0.0, "names": list(self.names)}
        model |= {"mean": self.mean, "iterations": self.iterations, "converged": self.converged}
        return Contents(model, self._levels, table_formats(["effect"]))

    def __repr__(self) -> str:
        row, col, value = self.names
        ending = "converged in" if self.converged else "not converged after"
        return (
            f"Effects of {row} and {col} on {value}: mean {self.mean:.6g}, {ending} "
            f"{self.iterations} iterations"
        )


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
        matchers = [matcher for (matcher,) in levels.matchers(source.names, range(2))]
        read = partial(_read, matchers, order, total.mean)
        variances = inference.variances[[*order, 2]]
        request = solver.BlupRequest(
            read, fitted[order[1]].labels, total.n, variances.tolist(), _other_data
        )
        solution = solver.solve(source, runner, request, tol, max_iter)
    tables = tuple(
        _checked(solution.tables[k], table, total) for k, table in zip(order, fitted, strict=True)
    )
    if not (converged := solution.residual <= tol):
        warn(
            f"blup stopped after {solution.iterations} iterations at a relative residual of "
            f"{solution.residual:.1e}, short of tol={tol:g}. Raise max_iter or tol."
        )
    kept = Levels(levels.types, (1, 1), InProcess(tables))
    return Effects(sums.names, total.mean + solution.mean, solution.iterations, converged, kept)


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
