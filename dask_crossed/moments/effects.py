"""The best linear unbiased predictor, and how it is made from a fit."""

from functools import partial
from numbers import Integral

import dask.dataframe as dd
import numpy as np

from dask_crossed.engine.jit import Floats
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, warn
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.tables import LevelTable
from dask_crossed.moments import codec, predictions
from dask_crossed.moments.estimators import henderson
from dask_crossed.moments.estimators.inference import Inference
from dask_crossed.moments.passes import coded
from dask_crossed.moments.passes.cells import count_cells
from dask_crossed.report.progress import progress_bar
from dask_crossed.scoring.frames import Series, as_series
from dask_crossed.scoring.lookup import score
from dask_crossed.sources.columns import in_roles
from dask_crossed.sources.files import Options, Path
from dask_crossed.sources.opening import open_source
from dask_crossed.store import folders


class Effects:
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
        """A Dask frame of `label` and `effect`, a line for each row: lme4's ``ranef``."""
        return self._levels.frame(0, _columns)

    @property
    def cols(self) -> dd.DataFrame:
        """A Dask frame of `label` and `effect`, a line for each column."""
        return self._levels.frame(1, _columns)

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

    def save(self, path: Path, *, storage_options: Options = None) -> None:
        """Write a folder of JSON and Parquet that `load` opens.

        Parameters
        ----------
        path : str or path
            A folder or an fsspec URL: new, empty, or holding a model to be replaced.
        storage_options : dict, optional
            For the fsspec file system.
        """
        model = {"kind": "effects", "names": list(self.names), "origin": 0.0, "mean": self.mean}
        model |= {"iterations": self.iterations, "converged": self.converged}
        folders.save(path, storage_options, model, self._levels, codec.table_formats(["effect"]))

    def __repr__(self) -> str:
        row, col, value = self.names
        ending = "converged in" if self.converged else "not converged after"
        return (
            f"Effects of {row} and {col} on {value}: mean {self.mean:.6g}, {ending} "
            f"{self.iterations} iterations"
        )


def blup(
    inference: Inference,
    levels: Levels,
    data: object,
    tol: float,
    max_iter: int,
    progress: bool | None,
) -> Effects:
    """Encode the records once, and solve Henderson's equations over them."""
    if not (0 < tol < 1 and isinstance(max_iter, Integral) and max_iter >= 1):
        raise CrossedError(
            "tol must lie between 0 and 1, and max_iter be a whole number from 1 up."
        )
    sums, design = inference.sums, inference.design
    source = open_source(data, in_roles(sums.names)).records("drop")
    with progress_bar(progress) as show:
        runner = Runner.current(show, source.needs)
        coded.check_memory(design.n_rows + design.n_cols, runner)
        if sums.n_averaged:
            source, _ = count_cells(source, runner, average=True)
        tables = levels.whole()
        records = coded.encode(source, runner, levels, tables, sums.first.total)
        solution = henderson.solve(
            records.multiply,
            records.counts,
            records.means,
            design.n_rows,
            inference.variances.tolist(),
            tol,
            max_iter,
            lambda step: show(f"iteration {step}", 0, 0) if show else None,
        )
    if not (converged := solution.residual <= tol):
        warn(
            f"blup stopped after {solution.iterations} iterations at a relative residual of "
            f"{solution.residual:.1e}, short of tol={tol:g}. Raise max_iter or tol."
        )
    effects = np.split(solution.effects[:, None], [design.n_rows])
    rows, cols = (
        LevelTable(table.labels, part) for table, part in zip(tables, effects, strict=True)
    )
    mean = sums.first.total.origin + solution.mean
    kept = Levels(levels.types, (1, 1), local=(rows, cols))
    return Effects(sums.names, mean, solution.iterations, converged, kept)


def _columns(table: LevelTable) -> dict[str, Floats]:
    return {"effect": table.values[:, 0]}
