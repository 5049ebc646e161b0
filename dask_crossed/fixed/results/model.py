"""The fitted model with fixed effects."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dask_crossed.choices import METHODS
from dask_crossed.errors import check_choice, warn
from dask_crossed.fixed.results import notes
from dask_crossed.fixed.results.estimates import (
    COUNT,
    EFFECT,
    SET,
    FixedDesign,
    FixedEstimates,
    FixedRegression,
    Solving,
)
from dask_crossed.fixed.results.plots import effects_plot
from dask_crossed.fixed.results.predictions import FixedPredictor
from dask_crossed.formula.matrix import INTERCEPT, Matrices
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.tables import LevelTable
from dask_crossed.questions import plots
from dask_crossed.questions.coefficients import coefficient_table
from dask_crossed.questions.fits import RegressionFit, level_and_method
from dask_crossed.questions.residuals import binned_residuals
from dask_crossed.report.content import plain
from dask_crossed.scoring.frames import Series, as_series
from dask_crossed.scoring.lookup import score
from dask_crossed.sources.inspecting import as_frame
from dask_crossed.store.codec import encode
from dask_crossed.store.folders import Contents
from dask_crossed.store.shards import TableFormat

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FixedFit(RegressionFit):
    """A linear model with fixed effects: its coefficients, their errors, and its effects.

    Made by `feols` and `load`. Wherever there is a `method`, "robust" gives the clustered errors
    that the fit was asked for, and "model" the classical ones, which take the noise as even and
    independent.
    """

    _inference: FixedRegression

    def __init__(self, estimates: FixedEstimates, levels: Levels, matrices: Matrices) -> None:
        self._levels, self._inference = levels, FixedRegression(estimates, matrices)

    @property
    def design(self) -> FixedDesign:
        """The counts of records, levels, clusters and connected sets, and the aliased columns."""
        return self._inference.design

    @property
    def convergence(self) -> Solving:
        """Whether the solver converged, and in how many steps."""
        return self._inference.estimates.convergence

    @property
    def r_squared(self) -> pd.Series:
        """The shares of the variance that the model explains.

        `conditional` is the usual R², with the groups. `within` is the share that the covariates
        explain of what the groups leave.
        """
        return pd.Series(self._inference.r_squared, name="r_squared")

    def cov(self, method: str = "robust") -> pd.DataFrame:
        """Estimate the covariance of the coefficients.

        Parameters
        ----------
        method : {"robust", "model"}
            Clustered, or classical.

        Returns
        -------
        pandas.DataFrame
        """
        names = self._inference.names
        return pd.DataFrame(self._inference.coefficient_covariance(method), names, names)

    def std_errors(self, method: str = "robust") -> pd.Series:
        """Estimate the coefficients' standard errors.

        Parameters
        ----------
        method : {"robust", "model"}
            As for `cov`.

        Returns
        -------
        pandas.Series
        """
        return coefficient_table(self._inference, 0.95, method)["std_error"]

    def conf_int(
        self, level: float | str = 0.95, method: str = "robust", *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Give Student's intervals. With clusters, their df is one less than the fewest clusters.

        Parameters
        ----------
        level : float
            The coverage aimed at. A method may stand here instead, as in ``conf_int("model")``.
        method : {"robust", "model"}
            As for `cov`.
        exponentiate : bool
            Whether to give ratios, as for a logged response.

        Returns
        -------
        pandas.DataFrame
            With `lower` and `upper`.
        """
        table = coefficient_table(self._inference, *level_and_method(level, method), exponentiate)
        return table[["lower", "upper"]]

    def tidy(
        self, level: float | str = 0.95, method: str = "robust", *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Gather the coefficients in one table.

        Parameters
        ----------
        level, method, exponentiate
            As for `conf_int`.

        Returns
        -------
        pandas.DataFrame
            With the columns of `MixedFit.tidy`, so that the two can be joined.
        """
        table = coefficient_table(self._inference, *level_and_method(level, method), exponentiate)
        names = pd.DataFrame({"term": table.index}).assign(effect="fixed", group=None)
        return names[["effect", "group", "term"]].join(table.reset_index(drop=True))

    def summary(self, method: str = "robust", *, exponentiate: bool = False) -> str:
        """Describe the fit for people.

        Parameters
        ----------
        method, exponentiate
            As for `conf_int`.

        Returns
        -------
        str
            Text that a notebook shows as HTML.
        """
        return notes.summary(self._inference, method, exponentiate)

    def to_dict(self) -> dict[str, Any]:
        """Gather the figures and notes as values that JSON can hold.

        Returns
        -------
        dict
        """
        regression = self._inference
        tables = {method: coefficient_table(regression, 0.95, method) for method in METHODS}
        values = {
            "formula": self.formula,
            "weights": regression.estimates.weights,
            "coefficients": self.coefficients.to_dict(),
            **{name: {"coefficients": table.to_dict("index")} for name, table in tables.items()},
            "r_squared": regression.r_squared,
            "normalisation": notes.normalisation(regression),
            "design": asdict(self.design),
            "convergence": asdict(self.convergence),
            "notes": notes.notes(regression),
        }
        return {name: plain(value) for name, value in values.items()}

    def effects(self, group: str) -> dd.DataFrame:
        """Give the estimated effects of a group's levels: fixest's ``fixef``.

        They are normalised so that, within each connected set, those of every group but the
        formula's first average 0 over the records. The first group's include the intercept. So only
        levels of one set can be compared. The effects are not shrunk, and those of levels with few
        records are mostly noise.

        Parameters
        ----------
        group : str
            As named in `design.n_levels`.

        Returns
        -------
        dask.dataframe.DataFrame
            With `label, term, effect`, the level's `count` of records and its connected `set`, in
            no set order. Set 0 has the most records.

        Warns
        -----
        CrossedWarning
            If groups overlap, as nested ones do, so that no normalisation makes the effects unique.
        """
        k = self._number(group)
        warn(*notes.on_arbitrary_effects(self._inference))
        return self._levels.frame(k, _effect_columns)

    def predict(self, new: object) -> Series:
        """Predict the response, from the covariates, any offset and the levels' effects.

        Parameters
        ----------
        new : DataFrame, table, or path
            With the formula's columns; the response is not needed. Aliased columns have no effect.

        Returns
        -------
        pandas.Series or dask.dataframe.Series
            In the order and with the index of `new`; lazy for a Dask frame or a path. NaN where a
            column is null. It has a `to_parquet` method.

        Warns
        -----
        CrossedWarning
            If a prediction is NaN because a level is new, or because the levels belong to different
            connected sets. A lazy result warns when it is computed.
        """
        predictor = FixedPredictor(self._inference)
        return as_series(score(self._levels, new, predictor.wanted, predictor.predictions))

    def residuals(self, data: object) -> Series:
        """Give the response less its prediction.

        Parameters
        ----------
        data : DataFrame, table, or path
            As for `predict`, with the response too.

        Returns
        -------
        pandas.Series or dask.dataframe.Series
            Aligned with `data`, as for `predict`.
        """
        predictor = FixedPredictor(self._inference, with_response=True)
        return as_series(score(self._levels, data, predictor.wanted, predictor.residuals))

    def plot(
        self,
        kind: str = "coefficients",
        *,
        ax: "Axes | None" = None,
        group: str | None = None,
        data: object = None,
    ) -> "Figure":
        """Draw the fit. Needs the extra ``plot``.

        Parameters
        ----------
        kind : {"coefficients", "effects", "residuals"}
            The coefficients with their intervals; a group's effects in rank order; or the residuals
            against the predictions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        group : str, optional
            For "effects": which group. By default the first.
        data : DataFrame, table, or path
            For "residuals": the records, which are read once.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, ("coefficients", "effects", "residuals"))
        if kind == "coefficients":
            return plots.coefficients(self._inference, ax)
        if kind == "effects":
            k = 0 if group is None else self._number(group)
            return effects_plot(self._inference, self._levels, k, ax)
        predictor = FixedPredictor(self._inference, with_response=True)
        records = as_frame(plots.needed(data), predictor.wanted)
        scores = score(self._levels, records, predictor.wanted, predictor.residuals_and_predictions)
        return plots.residuals(self._inference, binned_residuals(scores), ax)

    def _contents(self) -> Contents:
        estimates = self._inference.estimates
        model = {"kind": "fixed", "format_version": 4, "origin": 0.0}
        model |= {"estimates": encode(estimates, 4), "coefficient_names": self._inference.names}
        names = ["count", "set", "effect", *(f"null_{j}" for j in range(estimates.n_null_vectors))]
        formats = [TableFormat(f"group{k}", names) for k in range(len(estimates.n_levels))]
        return Contents(model, self._levels, formats)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return notes.summary(self._inference, "robust")._repr_html_()

    def __maketables_stat__(self, key: str) -> object:
        design, r_squared = self.design, self._inference.r_squared
        kind = "by: " + "+".join(design.clusters) if design.clusters else "hetero"
        found: dict[str, object] = {"N": design.n, "se_type": kind, "r2": r_squared["conditional"]}
        found |= {f"r2_{name}": share for name, share in r_squared.items()}
        return (found | {f"n_{name}": count for name, count in design.n_levels.items()}).get(key)

    @property
    def __maketables_fixef_string__(self) -> str:
        return "+".join(self.design.n_levels)


def _effect_columns(table: LevelTable) -> dict[str, NDArray[Any]]:
    return {
        "term": np.full(len(table), INTERCEPT),
        "effect": table.values[:, EFFECT],
        "count": table.values[:, COUNT].astype(np.int64),
        "set": table.values[:, SET].astype(np.int64),
    }
