"""The fitted mixed model."""

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.dataframe as dd
import pandas as pd

from dask_crossed.choices import INTERVALS, SCALES
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.saved import saved_names
from dask_crossed.intervals import check_level
from dask_crossed.levels.kept import Levels
from dask_crossed.mixed.results import frames, plots, rankings, updates
from dask_crossed.mixed.results.effects import (
    effect_columns,
    extreme_effects,
    layouts,
    ranked_effects,
    standardised_effects,
)
from dask_crossed.mixed.results.estimates import Convergence, Estimates
from dask_crossed.mixed.results.inference import Inference, MixedDesign
from dask_crossed.mixed.results.predictions import Predictor
from dask_crossed.mixed.results.summary import summary
from dask_crossed.questions import average_effects, means
from dask_crossed.questions import plots as shared_plots
from dask_crossed.questions.coefficients import coefficient_table
from dask_crossed.questions.fits import RegressionFit, level_and_method
from dask_crossed.questions.grid import Variables
from dask_crossed.questions.residuals import binned_residuals
from dask_crossed.questions.scales import logarithm
from dask_crossed.questions.separated import warn_of_infinite_coefficients, warn_of_separation
from dask_crossed.scoring.frames import Series, as_series
from dask_crossed.scoring.lookup import score
from dask_crossed.scoring.records import Scorer
from dask_crossed.sources.inspecting import Frame, as_frame, has_columns, inspectable
from dask_crossed.store.codec import encode
from dask_crossed.store.folders import Contents
from dask_crossed.store.shards import TableFormat

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLOTS = ("coefficients", "components", "effects", "qq", "residuals", "means")


class MixedFit(RegressionFit):
    """A mixed model: its estimates, their uncertainty, its effects and its predictions.

    Made by `lmer`, `glmer` and `load`. Wherever there is a `method`, "robust" gives errors that
    hold when the formula leaves out a slope or the response does not follow its family, and "model"
    gives lme4's. The coefficients, variances and effects of `glmer` are on the scale of the link.
    """

    _inference: Inference

    def __init__(self, estimates: Estimates, levels: Levels, matrices: Matrices) -> None:
        self._estimates, self._levels = estimates, levels
        self._inference = Inference(estimates, matrices)

    @property
    def reml(self) -> bool:
        """Whether the likelihood is the restricted one."""
        return self._estimates.reml

    @property
    def family(self) -> str:
        """The response's distribution: "gaussian" for `lmer`."""
        return self._estimates.family.name if self._estimates.family else "gaussian"

    @property
    def link(self) -> str:
        """What turns the expected response into the linear predictor: "identity" for `lmer`."""
        return self._estimates.family.link if self._estimates.family else "identity"

    @property
    def approximation(self) -> str | None:
        """How `glmer` integrated over the effects: "quadrature" or "laplace". None for `lmer`."""
        return self._estimates.family.approximation if self._estimates.family else None

    @property
    def shape(self) -> float | None:
        """θ in the negative binomial's variance μ + μ²/θ, or ν in the gamma's μ²/ν; else None."""
        return self._inference.family.shape if self._inference.family else None

    @property
    def thresholds(self) -> pd.Series | None:
        """For an ordinal response, the t_k in P(y ≤ k) = F(t_k − η), named as `1|2`; else None."""
        table = frames.thresholds(self._inference, 0.95, "model")
        return None if table.empty else table["estimate"].rename("threshold")

    @property
    def variances(self) -> pd.Series:
        """The variances: `user`, `batch:cask`, a slope's as `Days | Subject`.

        Last is `residual`, which `glmer` does not have.
        """
        return pd.Series(self._inference.variance_values, self._index("variances"), name="variance")

    @property
    def covariances(self) -> dict[str, pd.DataFrame]:
        """For each group, the covariance matrix of its effects: lme4's ``VarCorr``."""
        return frames.covariances(self._inference)

    @property
    def deviance(self) -> float:
        """−2 times `log_likelihood`."""
        return self._inference.deviance

    @property
    def log_likelihood(self) -> float:
        """The greatest log-likelihood, which is the restricted one for a fit by REML."""
        return self._inference.log_likelihood

    @property
    def aic(self) -> float:
        """The deviance, plus 2 for each coefficient, variance, covariance, shape or threshold."""
        return self._inference.aic

    @property
    def bic(self) -> float:
        """The deviance, plus the logarithm of the number of records for each parameter."""
        return self._inference.bic

    @property
    def r_squared(self) -> pd.Series:
        """Nakagawa's R²: the `marginal` of the fixed terms, and the `conditional` with the groups.

        Slopes count by Johnson's rule. For `glmer` both are on the latent scale, as `shares` are.
        A group with a level for each record counts as noise. After separation both are NaN.
        """
        warn_of_separation(self._inference, "the fixed part has no finite variance, and R² is NaN")
        return pd.Series(self._inference.r_squared, ["marginal", "conditional"], name="r_squared")

    @property
    def design(self) -> MixedDesign:
        """The counts of records and levels, and the aliased columns."""
        return self._inference.design

    @property
    def convergence(self) -> Convergence:
        """Which solver ran, whether it converged or is singular, and its Monte Carlo error."""
        return self._estimates.convergence

    def cov(self, method: str = "robust", *, of: str = "coefficients") -> pd.DataFrame:
        """Estimate the covariance of the estimates.

        Parameters
        ----------
        method : {"robust", "model"}
            A sandwich over the levels of every group, or lme4's.
        of : {"coefficients", "variances"}
            Which estimates.

        Returns
        -------
        pandas.DataFrame
        """
        index, inference = self._index(of), self._inference
        if of == "coefficients":
            warn_of_infinite_coefficients(self._inference)
            return pd.DataFrame(inference.coefficient_covariance(method), index, index)
        return pd.DataFrame(inference.variance_covariance(method), index, index)

    def std_errors(self, method: str = "robust", *, of: str = "coefficients") -> pd.Series:
        """Estimate the standard errors.

        Parameters
        ----------
        method, of
            As for `cov`.

        Returns
        -------
        pandas.Series
        """
        covariance = self.cov(method, of=of)
        errors = covariance.to_numpy().diagonal() ** 0.5
        return pd.Series(errors, covariance.index, name="std_error")

    def conf_int(
        self,
        level: float | str = 0.95,
        method: str = "robust",
        *,
        of: str = "coefficients",
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Give confidence intervals.

        Those of coefficients are Student's, with Satterthwaite's degrees of freedom. Those of
        variances follow the same rule as in `CrossedFit`.

        Parameters
        ----------
        level : float
            The coverage aimed at. A method may stand here instead, as in ``conf_int("model")``.
        method, of
            As for `cov`.
        exponentiate : bool
            Whether to give the coefficients' as ratios: of odds, rates, hazards or means.

        Returns
        -------
        pandas.DataFrame
            With `lower` and `upper`.
        """
        index, inference = self._index(of), self._inference
        level, method = level_and_method(level, method)
        if of == "coefficients":
            warn_of_infinite_coefficients(self._inference)
            table = coefficient_table(inference, level, method, exponentiate)
            return table[["lower", "upper"]]
        if exponentiate:
            raise CrossedError("exponentiate is for the coefficients. Leave it out for variances.")
        ends = inference.variance_intervals(level, method)
        return pd.DataFrame(ends, index, ["lower", "upper"])

    def shares(self, level: float = 0.95) -> pd.DataFrame:
        """Give each group's share of what the fixed terms leave: the intraclass correlations.

        With slopes, a group's variance differs from record to record, and its mean over the
        fitted records is used. With weights, the residual is that of a record of weight 1. For
        `glmer` the shares are on the latent scale, that of the link, where the family's noise has
        the place of the residual.

        Parameters
        ----------
        level : float
            The coverage aimed at.

        Returns
        -------
        pandas.DataFrame
            With `estimate`, and the robust `std_error`, `lower` and `upper`.
        """
        return frames.shares(self._inference, check_level(level))

    def means(
        self,
        of: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        method: str = "robust",
        scale: str = "link",
    ) -> pd.DataFrame:
        """Give adjusted means: other factors are weighted equally, and numbers are at their means.

        A mean that an empty cell or separation leaves without an estimate is NaN, with a warning.

        Parameters
        ----------
        of, by : str or list of str
            The columns for each of whose levels to give a mean. A number with only two values has
            both as its levels; give those of any other with `at`.
        at : dict, optional
            For some columns, the value or the list of values to use instead.
        level, method
            As for `conf_int`.
        scale : {"link", "response"}
            For `glmer`, "link" gives the mean of η; an ordinal model's is measured from the mean
            of its thresholds. "response" gives the expected response at that η, averaged over the
            groups' effects as ``predict(groups=[])`` is. That differs from emmeans, which gives the
            response of a level whose effects are 0: the inverse link of the mean of η.
            "response" also undoes a logarithm, as in ``log(y) ~ ...``, which gives geometric
            means. Any other transformation of the response stays, with a warning.

        Returns
        -------
        pandas.DataFrame
            Those columns, and `estimate, std_error, df, lower, upper`.

        Examples
        --------
        >>> data = dc.simulate(400, 50, 4000, arms={"control": 0, "new": 0.5}, seed=0)
        >>> model = dc.lmer("value ~ arm + (1 | row) + (1 | col)", data)
        >>> model.means("arm")["estimate"].round(2).tolist()
        [0.83, 1.33]
        """
        return means.means(
            self._inference, of, by, at=at, level=check_level(level), method=method, scale=scale
        )

    def differences(
        self,
        of: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        against: object = None,
        adjust: str | None = "tukey",
        level: float = 0.95,
        method: str = "robust",
        scale: str = "link",
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Compare adjusted means in pairs, by their differences or their ratios.

        Parameters
        ----------
        of, by, at
            As for `means`. The levels of `of` are compared within each level of `by`.
        against : optional
            One level, with which each other is compared. By default every pair is.
        adjust : {"tukey", "holm", "bonferroni", None}
            How the p-values and intervals allow for the comparisons within a level of `by`.
            Tukey's is for all pairs, so with `against` Holm's takes its place. Holm's has
            Bonferroni's intervals.
        level, method
            As for `conf_int`.
        scale : {"link", "response"}
            Which `means` to compare.
        exponentiate : bool
            Whether to give ratios, whose tests and intervals are made for their logarithms. On the
            scale of the link they are ratios of odds or rates, or for a logged response of
            geometric means. On the response's they are the ratios of its means: risk ratios.

        Returns
        -------
        pandas.DataFrame
            `contrast`, as `b - a` or `b / a`; any `by`; and `estimate, std_error, df, lower,
            upper, statistic, p_value`.

        Examples
        --------
        >>> data = dc.simulate(400, 50, 4000, arms={"control": 0, "new": 0.5}, seed=0)
        >>> model = dc.lmer("value ~ arm + (1 | row) + (1 | col)", data)
        >>> model.differences("arm")[["contrast", "estimate", "lower", "upper"]].round(1)
                contrast  estimate  lower  upper
        0  new - control       0.5    0.2    0.8
        """
        return means.differences(
            self._inference,
            of,
            by,
            at=at,
            against=against,
            adjust=adjust,
            level=check_level(level),
            method=method,
            scale=scale,
            exponentiate=exponentiate,
        )

    def average_effect(
        self,
        column: str,
        data: object,
        *,
        by: str | Sequence[str] | None = None,
        relative: bool = False,
        level: float = 0.95,
        method: str = "robust",
    ) -> pd.DataFrame:
        """Give the change in the expected response, in its own units, averaged over some records.

        The expected response is that of ``predict(groups=[])``, for the whole population of levels.
        The error allows for the coefficients, the variances and any thresholds, and takes the
        records as given.

        Parameters
        ----------
        column : str
            For a factor, or a number that is 0 or 1, every record is set to each level in turn and
            compared with the baseline. For another number the effect is the mean slope.
        data : DataFrame, table, or path
            Read once. Neither the response nor the groups' labels are needed. For `glmer`, a row
            counts for as many records as its weight or its trials say.
        by : str or list of str, optional
            Columns of `data`, in the formula or not. Each of their levels gets an effect, averaged
            over its own records.
        relative : bool
            Whether to give the *lift*: the change as a share of the baseline's mean, so that 0.11
            is 11% more. For a logged response it is that of the geometric mean.
        level, method
            As for `conf_int`.

        Returns
        -------
        pandas.DataFrame
            As for `differences`, with no adjustment for several comparisons.

        Examples
        --------
        >>> data = dc.simulate(400, 50, 4000, arms={"control": 0, "new": 0.5}, seed=0)
        >>> model = dc.lmer("value ~ arm + (1 | row) + (1 | col)", data)
        >>> model.average_effect("arm", data, relative=True)["estimate"].round(1).tolist()
        [0.6]
        """
        return average_effects.average_effect(
            self._inference,
            column,
            data,
            by=list(dict.fromkeys(means.listed(by))),
            relative=relative,
            level=check_level(level),
            method=method,
        )

    def tidy(
        self, level: float | str = 0.95, method: str = "robust", *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Gather every estimate in one table.

        Parameters
        ----------
        level, method
            As for `conf_int`.
        exponentiate : bool
            Whether to give the coefficients as ratios, with errors by the delta method.

        Returns
        -------
        pandas.DataFrame
            With `effect` ("fixed", "variance", "correlation", "threshold" or "shape"), `group,
            term, estimate, std_error, df, statistic, p_value, lower, upper`. Only coefficients
            have tests.
        """
        warn_of_infinite_coefficients(self._inference)
        return frames.tidy(self._inference, *level_and_method(level, method), exponentiate)

    def summary(self, method: str = "robust", *, exponentiate: bool = False) -> str:
        """Describe the fit for people.

        Parameters
        ----------
        method : {"robust", "model"}
            As for `cov`.
        exponentiate : bool
            Whether to show the coefficients as ratios.

        Returns
        -------
        str
            Text that a notebook shows as HTML.
        """
        return summary(self._inference, method, exponentiate)

    def to_dict(self) -> dict[str, Any]:
        """Gather the figures and notes as values that JSON can hold.

        Returns
        -------
        dict
        """
        return frames.to_dict(self._inference)

    def effects(self, group: str, *, std_errors: bool = False) -> dd.DataFrame:
        """Give the predicted effects of a group's levels: lme4's ``ranef``.

        Parameters
        ----------
        group : str
            As named in `design.n_levels`.
        std_errors : bool
            Whether to add lme4's conditional standard deviations. The iterative solver estimates
            them with its probes.

        Returns
        -------
        dask.dataframe.DataFrame
            With `label, term, effect`, and `std_error` on request, in no set order.
        """
        k = self._number(group)
        return self._levels.frame(k, partial(effect_columns, self._estimates, k, std_errors))

    def ranking(
        self,
        group: str,
        n: int | None = 20,
        *,
        ascending: bool = False,
        term: str = "Intercept",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Give the levels of a group whose effects are highest, or lowest. No record is read.

        Parameters
        ----------
        group : str
            As named in `design.n_levels`.
        n : int or None
            How many levels. None gives them all.
        ascending : bool
            Whether to start from the lowest.
        term : str
            Which of the group's effects, if it has slopes.
        level : float
            The coverage of the intervals, which rest on the `std_error` of `effects`.

        Returns
        -------
        pandas.DataFrame
            `label`; its `count` of rows, null if release 0.3.0 or an earlier one fitted the model;
            `effect, lower, upper`; and `reliability`, the share of the effect's variance that the
            records have explained, from 0 to 1.

        Examples
        --------
        >>> data = dc.simulate(200, 50, 3000, seed=0)
        >>> model = dc.lmer("value ~ (1 | row) + (1 | col)", data)
        >>> model.ranking("col", 2).round(1)
           label  count  effect  lower  upper  reliability
        0     41     55     1.7    1.4    2.0          1.0
        1     21     63     1.4    1.2    1.7          1.0
        """
        k = self._number(group)
        return rankings.ranking(
            self._estimates, self._levels, k, n, ascending=ascending, term=term, level=level
        )

    def records_needed(self, group: str, reliability: float = 0.8) -> float:
        """Say how many records, each with other levels, make a level's effect that reliable.

        The other groups' effects count as noise, but for those of groups in which this one is
        nested. A record has the weight 1, or one trial. For `glmer` it tells as much as the mean
        one of the fit did, so a rare response needs many.

        Parameters
        ----------
        group : str
            As named in `design.n_levels`.
        reliability : float
            The share of the effect's variance that the records are to explain, between 0 and 1.

        Returns
        -------
        int or float
            By the Spearman–Brown formula, rounded up. Infinite if the group's variance is 0.

        Examples
        --------
        >>> data = dc.simulate(200, 50, 3000, seed=0)
        >>> dc.lmer("value ~ (1 | row) + (1 | col)", data).records_needed("col")
        22
        """
        return rankings.records_for(self._inference, self._number(group), reliability)

    def update(self, data: object, *, progress: bool | None = None) -> "MixedFit":
        """Let the levels' effects learn from new records, without reading the old ones.

        The coefficients and the variances stay as they are. New levels of the groups join.

        Parameters
        ----------
        data : DataFrame, table, or path
            Only the new records, with the fit's columns. They are read twice. Labels of another
            type are matched as in `predict`.
        progress : bool, optional
            As for `lmer`.

        Returns
        -------
        MixedFit
            A new model, with this one's `metadata`. This one is left as it was.

        Raises
        ------
        CrossedError
            If the model has been given these same records, or one of these files, before; or if a
            fixed factor has a new level.

        Warns
        -----
        CrossedWarning
            If incomplete records are dropped, if none is left, or if the records stray so far from
            the model that it should be fitted again.

        Examples
        --------
        >>> data = dc.simulate(200, 50, 3000, seed=0).compute()
        >>> model = dc.lmer("value ~ (1 | row) + (1 | col)", data[:2000])
        >>> model.update(data[2000:]).design.n
        3000
        """
        estimates, levels = updates.updated(self._inference, self._levels, data, progress)
        model = MixedFit(estimates, levels, self._inference.matrices)
        model.metadata = deepcopy(self.metadata)
        return model

    def predict(
        self, new: object, *, groups: Sequence[str] | str | None = None, scale: str = "response"
    ) -> Series:
        """Predict the expected response, from the fixed part, any offset and the levels' effects.

        A new level of a group has the effect 0. A new level of a fixed factor is an error. For
        `glmer` the response is averaged over what is not known of the effects. It is a probability
        for one trial, a count, an amount, or a rating; named categories count as their ranks.

        Parameters
        ----------
        new : DataFrame, table, or path
            With the formula's columns; the response is not needed. Labels of another type are
            matched where that is unambiguous, and refused where not.
        groups : list of str, optional
            The groups whose effects to add: by default all. The response is averaged over the
            levels of the others, so ``[]`` gives the mean of the whole population.
        scale : {"response", "link"}
            "link" gives the linear predictor η, which for `lmer` is the same.

        Returns
        -------
        pandas.Series or dask.dataframe.Series
            In the order and with the index of `new`; lazy for a Dask frame or a path. NaN where a
            column is null. It has a `to_parquet` method.

        Examples
        --------
        >>> data = dc.simulate(200, 50, 3000, coefficients=[0.5], seed=0)
        >>> model = dc.lmer("value ~ x1 + (1 | row) + (1 | col)", data)
        >>> model.predict({"x1": [0, 1], "row": [0, 0], "col": [3, 3]}).round(1).tolist()
        [-0.3, 0.2]
        """
        check_choice("scale", scale, SCALES)
        predictor = self._predictor(groups)
        if scale == "link" or not self._estimates.family:
            # Averaging leaves η as it is, so the other groups' columns are not needed.
            predictor = replace(predictor, averaged=())
            warn_of_separation(self._inference, "for records at those values, η is arbitrary")
            return as_series(self._score(new, predictor, predictor.linear_predictors))
        return as_series(self._score(new, predictor, predictor.predictions))

    def predict_frame(
        self,
        new: object,
        level: float = 0.95,
        *,
        keep: Sequence[Hashable] | str = (),
        groups: Sequence[str] | str | None = None,
        interval: str | None = None,
    ) -> Frame:
        """Predict as `predict` does, with errors, intervals and flags for new levels.

        Parameters
        ----------
        new : DataFrame, table, or path
            As for `predict`. If `lmer` had weights and these records lack them, each counts as 1.
        level : float
            The coverage of the interval, which trusts the model.
        keep : list of str, optional
            Columns of `new` to carry into the result.
        groups : list of str, optional
            As for `predict`.
        interval : {"response", "mean"}, optional
            Whether it is for a new response, the default for `lmer`, or for that response's
            expectation, the default for `glmer`.

        Returns
        -------
        pandas.DataFrame or dask.dataframe.DataFrame
            `prediction`; its `mse` against what the interval is for; `lower` and `upper`; for an
            ordinal response each category's probability `p_<category>`; and for each group a flag
            `new_<group>`. A new level widens the interval by its group's variance.
        """
        interval = interval or ("mean" if self._estimates.family else "response")
        check_choice("interval", interval, INTERVALS)
        predictor = self._predictor(groups)
        if not self._estimates.family:
            predictor = self._with_weights(predictor, new := inspectable(new))
        details = partial(predictor.details, check_level(level), interval)
        warn_of_separation(
            self._inference, "for records at those values, mse and the interval are arbitrary"
        )
        return self._score(new, predictor, details, keep)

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
        predictor = replace(self._predictor(), with_response=True)
        return as_series(self._score(data, predictor, predictor.residuals))

    def plot(
        self,
        kind: str = "coefficients",
        *,
        ax: "Axes | None" = None,
        group: str | None = None,
        term: str | None = None,
        data: object = None,
        of: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """Draw the fit. Needs the extra ``plot``.

        Parameters
        ----------
        kind : {"coefficients", "components", "effects", "qq", "residuals", "means"}
            The coefficients or the groups' variances, with their intervals; a group's effects in
            rank order or against a normal's quantiles; the residuals against the predictions; or
            adjusted means on the response's scale. Many levels or records are binned where they
            are.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        group, term : str, optional
            For "effects" and "qq": which group, and which of its effects. By default the first.
        data : DataFrame, table, or path
            For "residuals": the records, which are read once.
        of, by, at
            For "means": as for `means`. A number or a time is drawn across its range in the fit,
            unless `at` has values for it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind", kind, _PLOTS)
        if kind == "coefficients":
            warn_of_infinite_coefficients(self._inference)
            return shared_plots.coefficients(self._inference, ax)
        if kind == "components":
            return plots.components(self._inference, ax)
        if kind == "means":
            if not (names := means.listed(of)):
                raise CrossedError("Say which means to plot, as in plot('means', of='arm').")
            at = at if names[1:] else Variables(self._inference).across_range(names[0], at)
            is_own = self._estimates.family or logarithm(self._inference)
            table = self.means(names, by, at=at, scale="response" if is_own else "link")
            return shared_plots.means(self._inference, table, len(names), ax)
        if kind == "residuals":
            data = shared_plots.needed(data)
            predictor = replace(self._predictor(), with_response=True)
            if self._estimates.family:
                predictor = self._with_weights(predictor, data := inspectable(data))
            records = as_frame(data, predictor.wanted)
            scores = self._score(records, predictor, predictor.residuals_and_predictions)
            return shared_plots.residuals(self._inference, binned_residuals(scores), ax)
        k = 0 if group is None else self._number(group)
        name, effects = self._estimates.groups[k].name, self._estimates.groups[k].effects
        check_choice("term", term := term or effects[0], effects)
        j = effects.index(term)
        if kind == "qq":
            return plots.qq(
                standardised_effects(self._estimates, self._levels, k, j), name, term, ax
            )
        ranked = ranked_effects(self._estimates, self._levels, k, j)
        ends = extreme_effects(self._estimates, self._levels, k, j)
        return plots.effects(self._inference, ranked, ends, name, term, ax)

    def _contents(self) -> Contents:
        estimates = self._estimates
        names, matrices = self._inference.names, self._inference.matrices
        version = 3 if estimates.family else 2
        model = {"kind": "mixed", "format_version": version, "origin": 0.0}
        model["estimates"] = encode(estimates, version)
        model["coefficient_names"] = saved_names(names, matrices) if version == 2 else names
        shapes = layouts(estimates)
        formats = [TableFormat(f"group{k}", shape.names) for k, shape in enumerate(shapes)]
        return Contents(model, self._levels, formats)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary(self._inference, "robust")._repr_html_()

    def __maketables_stat__(self, key: str) -> object:
        return frames.statistics(self._inference).get(key)

    def _index(self, of: str) -> list[str]:
        check_choice("of", of, ("coefficients", "variances"))
        inference = self._inference
        return inference.names if of == "coefficients" else [v.name for v in inference.variances]

    def _predictor(self, groups: Sequence[str] | str | None = None) -> Predictor:
        every = used = set(range(len(self._estimates.groups)))
        if groups is not None:
            used = set(map(self._number, [groups] if isinstance(groups, str) else groups))
        return Predictor(self._inference, used=sorted(used), averaged=sorted(every - used))

    def _with_weights(self, predictor: Predictor, data: object) -> Predictor:
        """The predictor with the fit's column of weights, if these records have it too."""
        weighted = replace(predictor, weights=self._estimates.weights)
        return weighted if weighted.weights and has_columns(data, weighted.wanted) else predictor

    def _score(
        self,
        data: object,
        predictor: Predictor,
        function: Scorer,
        keep: Sequence[Hashable] | str = (),
    ) -> Frame:
        return score(
            self._levels, data, predictor.wanted, function, keep=keep, factors=predictor.used
        )
