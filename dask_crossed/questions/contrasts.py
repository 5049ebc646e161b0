"""Tables of means and of contrasts: their tests, their ratios, and the lines that are NaN."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats, Ints, Mask
from dask_crossed.errors import first_names, warn
from dask_crossed.formula.columns.factors import level_name
from dask_crossed.questions.estimability import ON_NESTING
from dask_crossed.questions.multiplicity import adjusted
from dask_crossed.questions.regression import Expectation, Regression
from dask_crossed.questions.separated import warn_of_separation
from dask_crossed.report.content import distinct


def with_tests(
    figures: Floats, level: float, adjust: str | None = None, n_means: Ints | None = None
) -> pd.DataFrame:
    """Some contrasts with their intervals and tests. One that is NaN has none.

    `figures` has their estimates, errors and degrees of freedom. With `n_means`, they are families
    of equal length, each of which compares so many means.
    """
    estimates, errors, freedoms = figures
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    n_means = np.array([2]) if n_means is None else n_means
    shape = len(n_means), -1
    found = adjusted(adjust, statistics.reshape(shape), freedoms.reshape(shape), n_means, level)
    p_values, critical = map(np.ravel, found)
    margins = np.where(errors > 0, critical * errors, 0)
    table = pd.DataFrame(
        {
            "estimate": estimates,
            "std_error": errors,
            "df": freedoms,
            "lower": estimates - margins,
            "upper": estimates + margins,
            "statistic": statistics,
            "p_value": p_values,
        }
    )
    table[np.isnan(estimates)] = np.nan
    return table


def logged(found: Expectation) -> Expectation:
    """Ratios are tested, and get their intervals, as differences of these. NaN if not positive."""
    values = np.where(found.values > 0, found.values, np.nan)
    return Expectation(np.log(values), found.gradients / values[:, None])


def exponentiated(table: pd.DataFrame, unit: float = 1.0) -> pd.DataFrame:
    """Logarithms as ratios, with errors by the delta method. `unit` is the log of their base."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(unit * table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, std_error=unit * table["std_error"] * ratios["estimate"])


def completed(
    regression: Regression,
    labels: pd.DataFrame,
    figures: pd.DataFrame,
    what: str,
    is_unknown: Mask,
    is_arbitrary: Mask,
) -> pd.DataFrame:
    """The labels beside the figures. Those that the data cannot give are NaN, with the reason."""

    def named(are_lost: Mask) -> str:
        names = list(map(cell_name, labels[are_lost].head(6).itertuples(index=False)))
        return f"{'are' if names[1:] else 'is'} NaN: {first_names(names)}"

    def some(are_lost: Mask) -> str:
        return f"{are_lost.sum():,} of the {len(labels):,} {what}"

    if is_unknown.any():
        warn(
            f"{some(is_unknown)} cannot be estimated, and {named(is_unknown)}. The cause is an "
            "empty cell or an aliased column. Keep to levels that have records together, merge "
            f"levels, or drop a term. {ON_NESTING}"
        )
    if (spoilt := is_arbitrary & ~is_unknown).any():
        warn_of_separation(regression, f"{some(spoilt)} would be arbitrary, and {named(spoilt)}")
    is_lost = is_unknown | is_arbitrary
    if (no_ratio := figures["estimate"].isna().to_numpy() & ~is_lost).any():
        warn(
            f"{some(no_ratio)} rest on a mean that is not positive, and {named(no_ratio)}. Ask "
            "for differences instead."
        )
    # A variable that is named like a figure gets a number.
    names = distinct([*figures.columns, *labels.columns])[figures.shape[1] :]
    return labels.set_axis(names, axis=1).join(figures.mask(pd.Series(is_lost), axis=0))


def contrast_name(later: str, earlier: str, operator: str = "-") -> str:
    """As `b - a`. A level that holds an operator is put in parentheses."""
    parts = (f"({x})" if re.search(r"[-+*/]", x) else x for x in (later, earlier))
    return f" {operator} ".join(parts)


def cell_name(values: Iterable[object]) -> str:
    """That of a combination of levels."""
    return ", ".join(map(level_name, values))
