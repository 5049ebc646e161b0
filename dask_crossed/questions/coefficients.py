"""The coefficients as a table: for programs, for the summary, and for maketables."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from dask_crossed.formula.state import term_name
from dask_crossed.questions.contrasts import exponentiated, with_tests
from dask_crossed.questions.regression import Regression
from dask_crossed.questions.scales import ratio_name
from dask_crossed.questions.separated import separated_columns
from dask_crossed.report.summary import Table, interval, number, number_beside, p_value

WITH_TEST = ["estimate", "std_error", "df", "statistic", "p_value", "lower", "upper"]


def coefficient_table(
    regression: Regression, level: float, method: str, exponentiate: bool = False
) -> pd.DataFrame:
    """A row for each coefficient, or for its ratio."""
    coefficients, errors = regression.coefficients, regression.coefficient_errors(method)
    figures = [coefficients.values, errors, regression.freedoms(coefficients.root, method)]
    table = with_tests(np.array(figures), level)[WITH_TEST].set_axis(regression.names)
    is_infinite = np.isin(coefficients.kept, separated_columns(regression))
    table.loc[is_infinite, ["statistic", "p_value"]] = np.nan
    if exponentiate:
        ratio_name(regression)  # which refuses a link that has none
        return exponentiated(table)
    return table


def shown_coefficients(
    regression: Regression, title: str, method: str, exponentiate: bool = False
) -> Table:
    """The same as text."""
    table = coefficient_table(regression, 0.95, method, exponentiate)
    estimate = ratio_name(regression) if exponentiate else "estimate"
    statistic = "z" if np.isinf(table["df"]).all() else "t"
    return [
        [title, estimate, "std. error", "95% interval", statistic, "p"],
        *(
            [
                row.Index,
                number_beside(row.estimate, row.std_error),
                number(row.std_error, 3),
                interval(row.lower, row.upper),
                "-" if math.isnan(row.statistic) else f"{row.statistic:,.2f}",
                p_value(row.p_value),
            ]
            for row in table.itertuples()
        ),
    ]


def on_baselines(regression: Regression) -> Iterator[str]:
    """A baseline is a level that has no column of its own."""
    matrices = regression.matrices
    parts = (part for parts in matrices.fixed.products for part in parts)
    starts = {part.at.start for part in parts if part.lines is not None and not part.lines[0].any()}
    baselines = [
        f"{term_name(node)} = {levels[0]}"
        for node in matrices.formula.fixed.variables
        if matrices.place(node).start in starts and (levels := matrices.levels(node))
    ]
    if baselines:
        yield f"Baseline{'s' * bool(baselines[1:])}: {', '.join(baselines)}."


def on_aliased(regression: Regression, cause: str) -> Iterator[str]:
    """If columns were dropped."""
    if aliased := regression.aliased:
        more = f" and {len(aliased) - 20} more" if aliased[20:] else ""
        names = ", ".join(aliased[:20])
        yield f"Aliased columns were dropped, as {cause} determine them: {names}{more}."
