"""Figures of a mixed fit, drawn from small summaries."""

from typing import TYPE_CHECKING

import pandas as pd

from dask_crossed.errors import CrossedError
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.intervals import quantile
from dask_crossed.mixed.results import frames
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.report.figures import draw_components, draw_intervals, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 30


def coefficients(inference: Inference, ax: "Axes | None") -> "Figure":
    """With their intervals. The intercept would dwarf the others, so it is shown only alone."""
    table = frames.coefficients(inference, 0.95, "robust")
    table = table.drop(index=INTERCEPT, errors="ignore") if len(table) > 1 else table
    if table.empty:
        raise CrossedError("This model has no coefficients to plot. Try plot('components').")
    figure, (axes,) = panels(ax, 1, 6.4, min(1.5 + 0.3 * len(table), 40))
    draw_intervals(axes, list(table.index), table)
    axes.axvline(0, color="grey", linewidth=0.8)
    response = literal(str(inference.matrices.formula.response))
    axes.set(xlabel="coefficient, with 95% interval", title=f"Fixed effects on {response}")
    return figure


def components(inference: Inference, ax: "Axes | None") -> "Figure":
    """The variances with their intervals."""
    table = frames.variances(inference, 0.95, "robust")
    # With slopes, a share belongs to a group and not to one variance.
    has_slopes = any(group.effects != [INTERCEPT] for group in inference.estimates.groups)
    table["share"] = float("nan") if has_slopes else inference.shares[: len(table)]
    response = str(inference.matrices.formula.response)
    return draw_components(ax, table.assign(term=table.index), response)


def effects(ranked: pd.DataFrame, group: str, term: str, ax: "Axes | None") -> "Figure":
    """In rank order: each with its interval, or if they were binned as a curve in a band."""
    margin = quantile(0.95) * ranked["std_error"]
    lower, upper = ranked["effect"] - margin, ranked["effect"] + margin
    is_named = "label" in ranked and len(ranked) <= _MOST_NAMED
    figure, (axes,) = panels(ax, 1, 6.4, 1.5 + 0.2 * len(ranked) if is_named else 4)
    what = "effect" if term == INTERCEPT else f"slope of {literal(term)}"
    if is_named:
        table = ranked.assign(estimate=ranked["effect"], lower=lower, upper=upper)[::-1]
        draw_intervals(axes, list(map(str, table["label"])), table)
        axes.axvline(0, color="grey", linewidth=0.8)
        axes.set_xlabel(f"{what}, with 95% interval")
    else:
        if "label" in ranked:
            axes.vlines(ranked["rank"], lower, upper, alpha=0.4)
        else:
            axes.fill_between(ranked["rank"], lower, upper, alpha=0.25, linewidth=0)
        axes.plot(ranked["rank"], ranked["effect"], "." if "label" in ranked else "-")
        axes.axhline(0, color="grey", linewidth=0.8)
        interval = "95% interval" if "label" in ranked else "the mean 95% interval"
        axes.set(xlabel="rank", ylabel=f"{what}, with {interval}")
    axes.set_title(f"The levels of {literal(group)}")
    return figure
