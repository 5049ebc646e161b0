"""The predicted effect of every level of a moment fit."""

from functools import partial

import dask.dataframe as dd

from dask_crossed.levels.kept import Levels
from dask_crossed.moments import predictions
from dask_crossed.moments.level_tables import effect_columns, table_formats
from dask_crossed.scoring.frames import Series, as_series
from dask_crossed.scoring.lookup import score
from dask_crossed.sources.columns import in_roles
from dask_crossed.store.folders import Contents
from dask_crossed.store.storable import Storable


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

        Examples
        --------
        >>> data = dc.simulate(300, 200, 6000, seed=0)
        >>> effects = dc.fit(data).blup(data)
        >>> effects.predict({"row": [0, 0, 999], "col": [0, 1, 1]}).round(2).tolist()
        [-0.42, -1.06, 0.99]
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
