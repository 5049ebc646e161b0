"""Adjusted means, and their differences."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats, Ints, Mask
from dask_crossed.choices import ADJUSTMENTS, SCALES
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.intervals import quantile
from dask_crossed.questions import scales
from dask_crossed.questions.contrasts import (
    cell_name,
    completed,
    contrast_name,
    exponentiated,
    logged,
    with_tests,
)
from dask_crossed.questions.estimability import is_estimable
from dask_crossed.questions.grid import Grid
from dask_crossed.questions.regression import Curve, Expectation, Points, Regression
from dask_crossed.questions.separated import is_spoilt, separated_columns, warn_of_separation

Names: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, Any] | None

_MOST_PAIRS = 50_000
# The pairs' gradients are made so many numbers at a time.
_PIECE_NUMBERS = 1 << 17


def means(
    regression: Regression, of: Names, by: Names, *, at: At, level: float, method: str, scale: str
) -> pd.DataFrame:
    """A row for each combination of levels."""
    check_choice("scale", scale, SCALES)
    names = listed(of) + listed(by)
    grid = Grid(regression, names, at)
    curve = regression.curve if scale == "response" else None
    points = _points(regression, grid, curve)
    found = curve.expected(points) if curve else regression.linear(points)
    _, errors, freedoms = regression.with_errors(found, method)
    critical = np.array([quantile(level, freedom) for freedom in freedoms])
    ends = found.values + np.outer([-1, 1], critical * errors)
    if curve:
        ends = curve.intervals(points, errors, critical)
    if log := scale == "response" and scales.logarithm_or_warning(regression):
        found, ends = log.undone(found), log.undo(ends)
        errors = regression.with_errors(found, method)[1]
    table = pd.DataFrame(
        np.array([found.values, errors, freedoms, *ends]).T,
        columns=["estimate", "std_error", "df", "lower", "upper"],
    )
    spoilt = is_spoilt(regression, points.x)
    if curve and spoilt.any() and grid.sets(separated_columns(regression)):
        # No finite η is averaged with an infinite one, so these are the end of the range.
        warn_of_separation(regression, "the means there are at that end, and have no real interval")
        spoilt[:] = False
    is_unknown = ~is_estimable(regression, points.x)
    whole = completed(regression, _labels(grid, names), table, "means", is_unknown, spoilt)
    return whole.rename_axis(columns=log.geometric() if log else None)


def differences(
    regression: Regression,
    of: Names,
    by: Names,
    *,
    at: At,
    against: object,
    adjust: str | None,
    level: float,
    method: str,
    scale: str,
    exponentiate: bool,
) -> pd.DataFrame:
    """A row for each pair within each level of `by`, which has its own family of comparisons."""
    check_choice("adjust", adjust, ADJUSTMENTS)
    check_choice("scale", scale, SCALES)
    of, by = listed(of), listed(by)
    if not of:
        raise CrossedError("Say whose levels to compare, as in differences('arm').")
    grid = Grid(regression, of + by, at)
    labels, count = _labels(grid, of + by), int(np.prod(grid.shape[: len(of)]))
    cells = [cell_name(row) for row in labels.iloc[:count, : len(of)].itertuples(index=False)]
    starts = np.arange(0, len(labels), count)
    pairs = _pairs(cells, against, " and ".join(of), len(starts))
    later, earlier = (np.add.outer(starts, some).ravel() for some in pairs)

    points = _points(regression, grid, regression.curve if scale == "response" else None)
    found, unit, kind = None, 1.0, None
    if scale == "response":
        found, kind = _responses(regression, points, exponentiate)
    elif exponentiate:
        kind, unit = scales.link_ratios(regression)
    figures, is_unknown, spoilt = _compared(regression, points, found, later, earlier, method)

    is_compared = np.zeros(len(labels), bool)
    has_estimate = ~np.isnan(figures[0])
    is_compared[later[has_estimate]] = is_compared[earlier[has_estimate]] = True
    adjust = "holm" if against is not None and adjust == "tukey" else adjust
    table = with_tests(figures, level, adjust, is_compared.reshape(-1, count).sum(axis=1))
    name = partial(contrast_name, operator="/" if exponentiate else "-")
    names = [name(cells[j], cells[i]) for j, i in zip(*pairs, strict=True)] * len(starts)
    within = labels.iloc[later, len(of) :].reset_index(drop=True)
    whole = completed(
        regression,
        pd.concat([pd.Series(names, name="contrast"), within], axis=1),
        exponentiated(table, unit) if exponentiate else table,
        "ratios" if exponentiate else "differences",
        is_unknown,
        spoilt,
    )
    return whole.rename_axis(columns=kind)


def listed(names: Names) -> list[str]:
    """One name, several or none."""
    if names is None:
        return []
    return list(names) if pd.api.types.is_list_like(names) else [str(names)]


def _points(regression: Regression, grid: Grid, curve: Curve | None) -> Points:
    """The groups' columns matter only on a curve."""
    x, groups = grid.fixed(), enumerate(regression.matrices.random)
    squares = [grid.mean(terms, partial(curve.squares, k)) for k, terms in groups] if curve else []
    return Points(x, grid.offsets(), np.hstack([x[:, :0], *squares]))


def _responses(
    regression: Regression, points: Points, for_ratios: bool
) -> tuple[Expectation | None, str | None]:
    """The cells' figures whose differences are wanted, unless those are just η; and their name."""
    found, log = regression.expected(points), scales.logarithm_or_warning(regression)
    found, name = (log.undone(found), log.geometric()) if log else (found, "means")
    if for_ratios:
        return logged(found), f"ratios of {name}"
    return found if log or regression.curve else None, f"differences of {name}" if log else None


def _compared(
    regression: Regression,
    points: Points,
    cells: Expectation | None,
    later: Ints,
    earlier: Ints,
    method: str,
) -> tuple[Floats, Mask, Mask]:
    """The pairs' figures `with_errors`; and which are NaN, as not estimable or as spoilt.

    The differences are those of `cells`, which need both their ends; or else those of η.
    """
    figures, flags = np.empty((3, len(later))), np.zeros((2, len(later)), bool)
    step = _PIECE_NUMBERS // (points.x.shape[1] + 1) + 1
    for start in range(0, len(later), step):
        at = slice(start, start + step)
        j, i = later[at], earlier[at]
        if cells is not None:
            found, needed = cells.take(j).less(cells.take(i)), [points.x[j], points.x[i]]
        else:
            gaps = Points(*(part[j] - part[i] for part in points))
            found, needed = regression.linear(gaps), [gaps.x]
        figures[:, at] = regression.with_errors(found, method)
        for lines in needed:
            flags[:, at] |= [~is_estimable(regression, lines), is_spoilt(regression, lines)]
    figures[:, flags.any(axis=0)] = np.nan
    return figures, flags[0], flags[1]


def _pairs(cells: list[str], against: object, of: str, n_families: int) -> tuple[Ints, Ints]:
    """The positions of each pair's later and earlier cell."""
    if len(cells) < 2:
        raise CrossedError(
            f"There is only one value of {of} to compare. Give several with at=, or "
            "use average_effect for a slope."
        )
    if against is None:
        if (count := len(cells) * (len(cells) - 1) // 2 * n_families) > _MOST_PAIRS:
            within = f", within each of the {n_families:,} of by," * (n_families > 1)
            raise CrossedError(
                f"{len(cells):,} levels{within} make {count:,} pairs, and the limit is "
                f"{_MOST_PAIRS:,}. Compare with one level by against=, or choose some with at=."
            )
        later, earlier = np.tril_indices(len(cells), -1)
        return later, earlier
    name = cell_name(against if isinstance(against, list | tuple) else [against])
    check_choice("against", name, cells)
    others = np.delete(np.arange(len(cells)), cells.index(name))
    return others, np.full(len(others), cells.index(name))


def _labels(grid: Grid, names: Sequence[str]) -> pd.DataFrame:
    columns = {
        name: pd.Series(grid.labels(axis)).take(grid.cells[:, i]).array
        for i, (name, axis) in enumerate(zip(names, grid.shown, strict=True))
    }
    return pd.DataFrame(columns, index=range(len(grid.cells)))
