"""The fitted model."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, check_choice, warn
from dask_crossed.intervals import check_level, quantile
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.reliability import records_needed
from dask_crossed.moments import predictions
from dask_crossed.moments.blup import blup
from dask_crossed.moments.effects import Effects
from dask_crossed.moments.estimators.design import Design
from dask_crossed.moments.estimators.inference import MomentInference
from dask_crossed.moments.estimators.moments import COMPONENTS
from dask_crossed.moments.level_tables import (
    SAVED_COLUMNS,
    level_columns,
    shrinkage_bins,
    table_formats,
)
from dask_crossed.moments.report import notes, plots, summary
from dask_crossed.moments.sums import Sums
from dask_crossed.report.content import available, plain
from dask_crossed.report.figures import draw_components
from dask_crossed.scoring.frames import Series, as_series
from dask_crossed.scoring.lookup import score
from dask_crossed.sources.columns import in_roles
from dask_crossed.sources.inspecting import Frame
from dask_crossed.store.codec import encode
from dask_crossed.store.folders import Contents
from dask_crossed.store.storable import Storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CrossedFit(Storable):
    """The variance components of crossed data, their uncertainty, and predictions.

    Made by `fit` and `load`. Series and frames of components are indexed row, col, residual.
    What a fit cannot give, after one pass or with repeated cells say, raises a `CrossedError`
    that says why.
    """

    def __init__(self, sums: Sums, levels: Levels) -> None:
        self._sums = sums
        self._levels = levels
        self._inference = MomentInference(sums)

    @property
    def names(self) -> tuple[str, str, str]:
        """The row, column and value columns that were fitted."""
        return self._sums.names

    @property
    def strategy(self) -> str:
        """Which strategy ran: "broadcast" or "shuffle"."""
        return self._sums.strategy

    @property
    def variances(self) -> pd.Series:
        """The three variances, with negative estimates set to 0."""
        return _series(self._inference.variances, "variance")

    @property
    def raw_variances(self) -> pd.Series:
        """The unbiased estimates of the variances, which may be negative."""
        return _series(self._inference.raw_variances, "raw_variance")

    @property
    def kurtoses(self) -> pd.Series:
        """The excess kurtoses, raised to at least −2; NaN where the variance is 0."""
        return _series(self._inference.kurtoses, "kurtosis")

    @property
    def raw_kurtoses(self) -> pd.Series:
        """The excess kurtoses as solved."""
        return _series(self._inference.raw_kurtoses, "raw_kurtosis")

    @property
    def mean(self) -> float:
        """The sample mean."""
        return self._sums.first.total.mean

    @property
    def mean_std_error(self) -> float:
        """The standard error of the sample mean under the model."""
        return math.sqrt(self._inference.mean_variance)

    @property
    def design(self) -> Design:
        """The counts, δ and other facts about the pattern of observations."""
        return self._inference.design

    @property
    def rows(self) -> dd.DataFrame:
        """A Dask frame of `label, count, mean, sum_squares, total_degree`, an entry for each row.

        `total_degree` is the paper's T, the summed sizes of the columns that the row's records
        are in. It is there after two passes.
        """
        return self._levels.frame(0, level_columns)

    @property
    def cols(self) -> dd.DataFrame:
        """As `rows`, an entry for each column."""
        return self._levels.frame(1, level_columns)

    def cov(self, method: str = "jackknife", *, delta0: float | None = None) -> pd.DataFrame:
        """Estimate the covariance of the three variance estimates.

        Parameters
        ----------
        method : {"jackknife", "plugin", "asymptotic"}
            The two-way jackknife, the paper's conservative estimate, or that estimate's limit.
            The last two assume one error variance throughout, and fail on ratings and clicks.
        delta0 : float, optional
            With "plugin", the paper's switch: the limit is used if ``design.delta <= delta0``.

        Returns
        -------
        pandas.DataFrame
            3 by 3.
        """
        return pd.DataFrame(self._inference.covariance(method, delta0), COMPONENTS, COMPONENTS)

    def std_errors(self, method: str = "jackknife") -> pd.Series:
        """Estimate the standard errors of the variances.

        Parameters
        ----------
        method : {"jackknife", "plugin", "asymptotic"}
            As for `cov`.

        Returns
        -------
        pandas.Series
        """
        return _series(self._inference.std_errors(method), "std_error")

    def conf_int(self, level: float = 0.95, method: str = "jackknife") -> pd.DataFrame:
        """Give confidence intervals for the variances, finite and never below 0.

        Parameters
        ----------
        level : float
            The coverage aimed at.
        method : {"jackknife", "plugin", "asymptotic"}
            The jackknife's intervals are those of a scaled chi-squared, and start at 0 when
            the data allow it. The paper's are symmetric and normal.

        Returns
        -------
        pandas.DataFrame
            With `lower` and `upper`.

        Examples
        --------
        >>> model = dc.fit(dc.simulate(300, 200, 6000, seed=0))
        >>> model.conf_int().round(2)
                  lower  upper
        row        1.65   2.36
        col        0.44   0.69
        residual   0.93   1.06
        """
        ends = self._inference.conf_int(check_level(level), method)
        return pd.DataFrame(ends, COMPONENTS, ["lower", "upper"])

    def shares(self, level: float = 0.95) -> pd.DataFrame:
        """Give each component's share of the total variance: the intraclass correlations.

        Parameters
        ----------
        level : float
            The coverage aimed at.

        Returns
        -------
        pandas.DataFrame
            With `estimate`, and the jackknife's `std_error`, `lower` and `upper`. Where the fit
            has no jackknife, those three are NaN and a warning says why.

        Examples
        --------
        >>> model = dc.fit(dc.simulate(300, 200, 6000, seed=0))
        >>> model.shares().loc["row"].round(2).to_dict()
        {'estimate': 0.56, 'std_error': 0.02, 'lower': 0.51, 'upper': 0.61}
        """
        check_level(level)
        try:
            errors = self._inference.share_intervals(level)
        except CrossedError as error:
            warn(str(error))
            errors = np.full((3, 3), np.nan)
        values = np.column_stack([self._inference.shares, errors])
        return pd.DataFrame(values, COMPONENTS, ["estimate", "std_error", "lower", "upper"])

    def summary(self, *, paper: bool = False) -> str:
        """Describe the fit for people.

        Parameters
        ----------
        paper : bool
            Whether to add the paper's own standard errors, and the kurtoses that they rest on.

        Returns
        -------
        str
            Text that a notebook shows as HTML.
        """
        return summary.summary(self._inference, paper)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Gather the figures for each component.

        Parameters
        ----------
        level : float
            The coverage of the interval.

        Returns
        -------
        pandas.DataFrame
            With `term, estimate, std_error, lower, upper, share, raw_estimate, std_error_plugin,
            kurtosis`; NaN where the fit cannot give a figure.
        """
        return summary.tidy(self._inference, check_level(level))

    def to_dict(self) -> dict[str, Any]:
        """Gather the figures and notes as values that JSON can hold.

        Returns
        -------
        dict
            With None where the fit cannot give a figure.
        """
        intervals = available(self._share_intervals, None)
        return summary.to_dict(self._inference) | {"share_intervals": plain(intervals)}

    def _share_intervals(self) -> dict[str, dict[str, float]]:
        pairs = zip(COMPONENTS, self._inference.share_intervals(0.95), strict=True)
        return {name: {"lower": lower, "upper": upper} for name, (_, lower, upper) in pairs}

    def records_needed(self, group: str, reliability: float = 0.8) -> float:
        """Say how many records, each with another level of the other factor, make a mean reliable.

        Parameters
        ----------
        group : str
            "row" or "col", or the name of either column.
        reliability : float
            The share of the variance of the levels' means that is to be real, between 0 and 1.

        Returns
        -------
        int or float
            By the Spearman–Brown formula, rounded up. Infinite if the factor's variance is 0.

        Examples
        --------
        >>> dc.fit(dc.simulate(300, 200, 6000, seed=0)).records_needed("row", 0.9)
        8
        """
        names = [*self.names[:2], *COMPONENTS[:2]]
        check_choice("group", group, list(dict.fromkeys(names)))
        variances = self._inference.variances
        own = variances[names.index(group) % 2]
        return records_needed(own, variances.sum() - own, reliability)

    def predict(self, pairs: object) -> Series:
        """Predict a new response for each pair, by shrinking the row and column means.

        A new row gets weights on its column's mean and the overall mean, and likewise a new
        column. A pair of two new levels gets the overall mean, shrunk slightly towards 0.

        Parameters
        ----------
        pairs : pandas or Dask DataFrame, Arrow table, or path
            With the fit's row and column labels. Labels of another type are matched where that
            is unambiguous, and refused where not.

        Returns
        -------
        pandas.Series or dask.dataframe.Series
            In the order and with the index of `pairs`; lazy for a Dask frame or a path. NaN where
            a label is null. It has a `to_parquet` method.

        Examples
        --------
        >>> model = dc.fit(dc.simulate(300, 200, 6000, seed=0))
        >>> model.predict({"row": [0, 0, 999], "col": [0, 1, 1]}).round(2).tolist()  # 999 is new
        [-0.17, -1.02, 0.89]
        """
        function = partial(predictions.predictions, self._inference.shrinkage_model)
        return as_series(score(self._levels, pairs, in_roles(self.names[:2]), function))

    def predict_frame(
        self, pairs: object, level: float = 0.95, *, keep: Sequence[Hashable] | str = ()
    ) -> Frame:
        """Predict as `predict` does, with errors, intervals and weights.

        Parameters
        ----------
        pairs : pandas or Dask DataFrame, Arrow table, or path
            As for `predict`.
        level : float
            The coverage of the normal prediction interval.
        keep : list of str, optional
            Columns of `pairs` to carry into the result.

        Returns
        -------
        pandas.DataFrame or dask.dataframe.DataFrame
            `prediction`; its `mse` against a new response; `lower` and `upper`; `weight_mean`,
            `weight_row` and `weight_col` on the three means; and the flags `new_row`, `new_col`.

        Warns
        -----
        CrossedWarning
            If the residual variance is barely determined, since the intervals take it as known.

        Examples
        --------
        >>> model = dc.fit(dc.simulate(300, 200, 6000, seed=0))
        >>> scores = model.predict_frame({"row": [0, 999], "col": [0, 0]})
        >>> scores[["prediction", "lower", "upper", "new_row"]].round(1)
           prediction  lower  upper  new_row
        0        -0.2   -2.3    1.9    False
        1         1.7   -1.7    5.2     True
        """
        model = self._inference.shrinkage_model
        function = partial(predictions.details, model, quantile(check_level(level)))
        warn(*notes.on_prediction_intervals(self._inference))
        return score(self._levels, pairs, in_roles(self.names[:2]), function, keep=keep)

    def smooth(self, records: object) -> Frame:
        """Estimate μ + a_i + b_j for records that were in the fit, using their own responses too.

        Parameters
        ----------
        records : pandas or Dask DataFrame, Arrow table, or path
            With the fit's three columns. Where cells are repeated, pass all the records of each
            cell: they are pooled, and share one estimate.

        Returns
        -------
        pandas.DataFrame or dask.dataframe.DataFrame
            `prediction` and its `mse`, aligned with `records`; NaN for an incomplete record.
        """
        sums = self._sums
        function = partial(predictions.smoothed, self._inference.shrinkage_model, sums.replicates)
        pool_cells = sums.replicates or bool(sums.n_averaged)
        return score(self._levels, records, in_roles(self.names), function, pool_cells=pool_cells)

    def blup(
        self, data: object, *, tol: float = 1e-8, max_iter: int = 1000, progress: bool | None = None
    ) -> Effects:
        """Compute the best linear unbiased predictor, given the fitted variances.

        It needs about 300 bytes per level for each thread, and refuses to start without them. The
        coded records take 12 bytes each, and go to disk if memory is short.

        Parameters
        ----------
        data : Dask or pandas DataFrame, Arrow table, or path
            The data that were fitted. They are read once.
        tol : float
            The relative residual of Henderson's equations at which to stop.
        max_iter : int
            How many conjugate gradient steps to take at most.
        progress : bool, optional
            As for `fit`.

        Returns
        -------
        Effects

        Warns
        -----
        CrossedWarning
            If it stops short of `tol`.

        Examples
        --------
        >>> data = dc.simulate(300, 200, 6000, seed=0)
        >>> effects = dc.fit(data).blup(data)
        >>> effects.rows.compute().set_index("label")["effect"].nlargest(2).round(2).to_dict()
        {27: 4.26, 14: 3.87}
        """
        return blup(
            self._inference, self._levels, data, tol=tol, max_iter=max_iter, progress=progress
        )

    def _contents(self) -> Contents:
        sums, levels = self._sums, self._levels
        model = {"kind": "fit", "format_version": 1, "origin": sums.first.total.origin}
        model["sums"] = encode(sums, version=1)
        formats = table_formats(SAVED_COLUMNS[: levels.widths[0]])
        return Contents(model, levels, formats)

    def plot(
        self, kind: str = "components", *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure":
        """Draw the fit. Needs the extra ``plot``.

        Parameters
        ----------
        kind : {"components", "sizes", "shrinkage"}
            The variances with their intervals; the level sizes on log-log axes; or the shrunken
            effects against the raw means, binned on the workers.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure. "shrinkage" takes two, for rows and for
            columns, or draws the rows alone on one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, ("components", "sizes", "shrinkage"))
        if kind == "components":
            return draw_components(ax, self.tidy(), self.names[2])
        if kind == "sizes":
            return plots.sizes(self._sums, ax)
        bins = shrinkage_bins(self._inference.shrinkage_model, self._levels)
        return plots.shrinkage(self._sums, bins, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.summary(self._inference)._repr_html_()


def _series(values: Floats, name: str) -> pd.Series:
    return pd.Series(values, COMPONENTS, name=name)
