"""The public members that every fit with coefficients has."""

import pandas as pd

from dask_crossed.choices import METHODS
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.formula.parsing.constraints import Hypothesis
from dask_crossed.intervals import check_level
from dask_crossed.questions import hypotheses
from dask_crossed.questions.coefficients import coefficient_table
from dask_crossed.questions.regression import Regression
from dask_crossed.questions.separated import warn_of_infinite_coefficients
from dask_crossed.store.storable import Storable


class RegressionFit(Storable):
    """A fitted formula."""

    _inference: Regression

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._inference.matrices.formula.text

    @property
    def coefficients(self) -> pd.Series:
        """Those of the fixed terms, under names such as `age` and `sex[T.M]`."""
        values = self._inference.coefficients.values
        return pd.Series(values, self._inference.names, name="coefficient", copy=True)

    def test(
        self, hypothesis: Hypothesis, method: str = "robust", *, level: float = 0.95
    ) -> pd.Series:
        """Test a term, or linear constraints on the coefficients, by Wald's F.

        Parameters
        ----------
        hypothesis : str, list of str, dict, Series, DataFrame or array
            A term such as "recipe", whose coefficients are then all 0. Where it is part of an
            interaction, they are its effects at the other variables' baselines, as the result's
            name says; `anova` averages over those instead. Or equations in the coefficients'
            names, such as "a - b = 0", with commas between several. Or weights whose sum with
            the coefficients is 0: a dict or a Series by name, such as
            ``{"a": 1, "b": -1}``, or a matrix with a row for each constraint. The columns of a
            DataFrame go by name, and those of an array in the order of `coefficients`.
        method : {"robust", "model"}
            As for `cov`.
        level : float
            The coverage of the interval.

        Returns
        -------
        pandas.Series
            `statistic`, its degrees of freedom `n_constraints` and `df`, and `p_value`. A single
            constraint also has the `estimate` of its left side less its right, with `std_error`,
            `lower` and `upper`.
        """
        return hypotheses.test(self._inference, hypothesis, method, check_level(level))

    def anova(self, method: str = "robust") -> pd.DataFrame:
        """Test every fixed term by its type III F, which no baseline or contrast changes.

        A term within an interaction is averaged with equal weights over the other factors, and
        taken where the other numbers are 0. Where cells are empty, a term's test is of the part
        that can be estimated, with a warning.

        Parameters
        ----------
        method : {"robust", "model"}
            As for `cov`.

        Returns
        -------
        pandas.DataFrame
            By `term`: `statistic, n_constraints, df, p_value`.

        Examples
        --------
        >>> data = dc.simulate(400, 50, 4000, arms={"control": 0, "new": 0.5}, seed=0)
        >>> model = dc.lmer("value ~ arm + (1 | row) + (1 | col)", data)
        >>> model.anova()["p_value"].round(3).to_dict()
        {'arm': 0.001}
        """
        if not isinstance(method, str):
            raise CrossedError(
                "To compare models, use dask_crossed.compare(first, second). anova tests the terms "
                "of one model, and takes only a method: 'robust' or 'model'."
            )
        check_choice("method", method, METHODS)
        return hypotheses.anova(self._inference, method)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        warn_of_infinite_coefficients(self._inference)
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        names |= {"lower": "ci95l", "upper": "ci95u"}
        return coefficient_table(self._inference, 0.95, "robust")[list(names)].rename(columns=names)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._inference.matrices.formula.response)

    def _number(self, group: str) -> int:
        names = self._inference.group_names
        wanted = sorted(str(group).replace("^", ":").split(":"))
        for k, name in enumerate(names):
            if sorted(name.replace("^", ":").split(":")) == wanted:
                return k
        raise CrossedError(
            f"There is no group {group!r}. The groups are {', '.join(map(repr, names))}."
        )


def level_and_method(level: float | str, method: str) -> tuple[float, str]:
    """A method may come first, as it does in `summary`."""
    if isinstance(level, str) and level in METHODS:
        return 0.95, level
    return check_level(level), method  # type: ignore[arg-type]
