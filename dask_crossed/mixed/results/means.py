"""Adjusted means, and their differences."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats, Mask
from dask_crossed.choices import ADJUSTMENTS, SCALES
from dask_crossed.errors import CrossedError, check_choice, warn
from dask_crossed.formula.columns.factors import level_name
from dask_crossed.intervals import quantile
from dask_crossed.mixed.results import population
from dask_crossed.mixed.results.estimability import ON_NESTING, is_estimable
from dask_crossed.mixed.results.estimates import distinct
from dask_crossed.mixed.results.expectations import averaged
from dask_crossed.mixed.results.grid import Grid
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.mixed.results.multiplicity import adjusted

Names: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, Any] | None

_MOST_PAIRS = 50_000
# An η this far out stands for an infinite one.
_FAR = 1000.0


def means(
    inference: Inference, of: Names, by: Names, *, at: At, level: float, method: str, scale: str
) -> pd.DataFrame:
    """A row for each combination of levels."""
    check_choice("scale", scale, SCALES)
    names = listed(of) + listed(by)
    grid = Grid(inference, names, at)
    points = population.Points(grid.fixed(), grid.offsets(), np.empty((len(grid.cells), 0)))
    if inference.family and scale == "response":
        figures = _on_response_scale(inference, grid, points, level, method)
    else:
        x, eta, _ = population.linear_parts(inference, points)
        errors, freedoms = population.delta_errors(inference, x, method)
        margins = errors * [quantile(level, freedom) for freedom in freedoms]
        figures = np.array([eta, errors, freedoms, eta - margins, eta + margins])
    table = pd.DataFrame(figures.T, columns=["estimate", "std_error", "df", "lower", "upper"])
    labels = _labels(grid, names)
    is_known = is_estimable(inference, points.x)
    warn_of_gaps(is_known, "means", [_cell_name(row) for row in labels.itertuples(index=False)])
    table[~is_known] = np.nan
    return _beside(labels, table)


def differences(
    inference: Inference,
    of: Names,
    by: Names,
    *,
    at: At,
    against: object,
    adjust: str | None,
    level: float,
    method: str,
) -> pd.DataFrame:
    """A row for each pair within each level of `by`, which has its own family of comparisons."""
    check_choice("adjust", adjust, ADJUSTMENTS)
    of, by = listed(of), listed(by)
    if not of:
        raise CrossedError("Say whose levels to compare, as in differences('arm').")
    grid = Grid(inference, of + by, at)
    labels, count = _labels(grid, of + by), int(np.prod(grid.shape[: len(of)]))
    cells = [_cell_name(row) for row in labels.iloc[:count, : len(of)].itertuples(index=False)]
    later, earlier = _pairs(cells, against, " and ".join(of))
    adjust = "holm" if against is not None and adjust == "tukey" else adjust
    names = [contrast_name(cells[j], cells[i]) for j, i in zip(later, earlier, strict=True)]
    lines, offsets, tables = grid.fixed(), grid.offsets(), []
    for start in range(0, len(lines), count):
        j, i = start + later, start + earlier
        gaps = population.Points(lines[j] - lines[i], offsets[j] - offsets[i], lines[j, :0])
        x, estimates, _ = population.linear_parts(inference, gaps)
        is_known = is_estimable(inference, gaps.x)
        n_means = len({*j[is_known], *i[is_known]})
        found = population.Expectation(np.where(is_known, estimates, np.nan), x)
        table = with_tests(inference, found, level, method, adjust=adjust, n_means=n_means)
        within = labels.iloc[j, len(of) :].reset_index(drop=True)
        tables.append(
            _beside(pd.concat([pd.Series(names, name="contrast"), within], axis=1), table)
        )
    whole = pd.concat(tables, ignore_index=True)
    rows = whole.iloc[:, : 1 + len(by)].itertuples(index=False)
    warn_of_gaps(whole["estimate"].notna().to_numpy(), "differences", list(map(_cell_name, rows)))
    return whole


def with_tests(
    inference: Inference,
    found: population.Expectation,
    level: float,
    method: str,
    *,
    adjust: str | None = None,
    n_means: int = 2,
) -> pd.DataFrame:
    """Some differences with their errors, intervals and tests. One that is NaN has none."""
    estimates = found.values
    errors, freedoms = population.delta_errors(inference, found.gradients, method)
    has_test = ~np.isnan(estimates) & (errors > 0)
    statistics, p_values = np.full((2, len(estimates)), np.nan)
    margins = np.zeros(len(estimates))
    if has_test.any():
        statistics[has_test] = estimates[has_test] / errors[has_test]
        p_values[has_test], margins[has_test] = adjusted(
            adjust, statistics[has_test], freedoms[has_test], n_means, level
        )
    table = pd.DataFrame(
        {
            "estimate": estimates,
            "std_error": errors,
            "df": freedoms,
            "lower": estimates - margins * errors,
            "upper": estimates + margins * errors,
            "statistic": statistics,
            "p_value": p_values,
        }
    )
    table[np.isnan(estimates)] = np.nan
    return table


def contrast_name(later: str, earlier: str) -> str:
    """As `b - a`. A level that holds an operator is put in parentheses."""
    return " - ".join(f"({x})" if re.search(r"[-+*/]", x) else x for x in (later, earlier))


def warn_of_gaps(is_known: Mask, what: str, names: Sequence[str]) -> None:
    """If some figures are not estimable."""
    if lost := [name for name, known in zip(names, is_known, strict=True) if not known]:
        warn(
            f"{len(lost)} of the {len(names)} {what} cannot be estimated, and "
            f"{'are' if lost[1:] else 'is'} NaN: {'; '.join(lost[:5])}{'; ...' * bool(lost[5:])}. "
            "The cause is an empty cell or an aliased column. Keep to levels that have records "
            f"together, merge levels, or drop a term. {ON_NESTING}"
        )


def listed(names: Names) -> list[str]:
    """One name, several or none."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [str(names)]


def _on_response_scale(
    inference: Inference, grid: Grid, points: population.Points, level: float, method: str
) -> Floats:
    """The interval is symmetric in η, so that it stays within the response's range."""
    family = inference.family
    assert family
    squares = [
        grid.mean(terms, partial(population.group_squares, inference, k))
        for k, terms in enumerate(inference.matrices.random)
    ]
    points = points._replace(squares=np.hstack(squares))
    _, eta, variances = population.linear_parts(inference, points)
    found = population.expected(inference, points)
    errors, freedoms = population.delta_errors(inference, found.gradients, method)
    slopes = np.maximum(population.derivatives(family, eta, variances, 2)[1], 1e-300)
    margins = np.where(errors, errors / slopes, np.inf) * [quantile(level, df) for df in freedoms]
    margins = np.minimum(margins, _FAR)
    ends = (averaged(family, family.mean, eta + sign * margins, variances) for sign in (-1, 1))
    return np.array([found.values, errors, freedoms, *ends])


def _pairs(cells: list[str], against: object, of: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each pair's later and earlier cell."""
    if len(cells) < 2:
        raise CrossedError(
            f"There is only one value of {of} to compare. Give several with at=, or "
            "use average_effect for a slope."
        )
    if against is None:
        if len(cells) * (len(cells) - 1) / 2 > _MOST_PAIRS:
            raise CrossedError(
                f"{len(cells):,} levels make more than {_MOST_PAIRS:,} pairs. Compare them with "
                "one level by against=, or choose some with at=."
            )
        later, earlier = np.tril_indices(len(cells), -1)
        return later, earlier
    name = _cell_name(against if isinstance(against, list | tuple) else [against])
    check_choice("against", name, cells)
    others = np.delete(np.arange(len(cells)), cells.index(name))
    return others, np.full(len(others), cells.index(name))


def _labels(grid: Grid, names: Sequence[str]) -> pd.DataFrame:
    columns = {
        name: pd.Series(grid.labels(axis)).take(grid.cells[:, i]).array
        for i, (name, axis) in enumerate(zip(names, grid.shown, strict=True))
    }
    return pd.DataFrame(columns, index=range(len(grid.cells)))


def _cell_name(values: Sequence[object]) -> str:
    return ", ".join(map(level_name, values))


def _beside(labels: pd.DataFrame, figures: pd.DataFrame) -> pd.DataFrame:
    """A variable that is named like a figure gets a number."""
    names = distinct([*figures.columns, *labels.columns])[figures.shape[1] :]
    return labels.set_axis(names, axis=1).join(figures)
