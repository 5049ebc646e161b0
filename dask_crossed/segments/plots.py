"""Estimates with their intervals, in a panel for each term: across the segments, or along time."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from dask_crossed.report.figures import draw_intervals, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS, _MOST_IN_LEGEND = 60, 10


def draw(
    ax: "Axes | Sequence[Axes] | None",
    table: pd.DataFrame,
    by: Sequence[str],
    time: str | None,
    what: str,
) -> "Figure":
    """From a table with the columns `by`, `term`, `estimate`, `lower` and `upper`."""
    others = [name for name in by if name != time]
    names = [", ".join(map(str, parts)) for parts in zip(*(table[x] for x in others), strict=True)]
    series = pd.Series(names or "", table.index)
    distinct, terms = list(series.unique()), list(table["term"].unique())
    height = 3.4 if time else 1.3 + 0.22 * min(len(distinct), _MOST_TICKS)
    figure, all_axes = panels(ax, len(terms), 1.2 + 3 * len(terms), height)
    for axes, term in zip(all_axes, terms, strict=True):
        own = table[table["term"] == term].set_index(series[table["term"] == term])
        if time:
            _along(axes, own, time, distinct)
        else:
            _across(axes, own.reindex(distinct), is_first=axes is all_axes[0])
        axes.set_title(literal(term))
    first, label = all_axes[0], f"{what}, with 95% interval"
    if time:
        first.set_ylabel(label)
        if others and len(distinct) <= _MOST_IN_LEGEND:
            legend = first.get_lines(), list(map(literal, distinct))
            beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            all_axes[-1].legend(*legend, title=literal(", ".join(others)), frameon=False, **beside)
    else:
        first.set_ylabel(literal(", ".join(others)))
        all_axes[len(terms) // 2].set_xlabel(label)
    return figure


def _across(axes: "Axes", table: pd.DataFrame, is_first: bool) -> None:
    draw_intervals(axes, list(table.index), table)
    step = math.ceil(len(table) / _MOST_TICKS)
    axes.set_yticks(range(0, len(table), step), map(literal, table.index[::step]))
    axes.tick_params(labelleft=is_first)


def _along(axes: "Axes", table: pd.DataFrame, time: str, series: Sequence[str]) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    for name in series:
        own = table[table.index == name]
        times, ends = own[time].tolist(), (own["lower"].to_numpy(), own["upper"].to_numpy())
        (line,) = axes.plot(times, own["estimate"].to_numpy(), "o-", markersize=4)
        axes.fill_between(times, *ends, color=line.get_color(), alpha=0.1, linewidth=0)
        axes.vlines(times, *ends, line.get_color(), linewidth=1, alpha=0.6)
    if pd.api.types.is_integer_dtype(table[time]):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    else:
        zone = getattr(table[time].dtype, "tz", None)
        axes.xaxis.set_major_locator(locator := AutoDateLocator(zone, minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    axes.set_xlabel(literal(time))
    axes.grid(axis="y", alpha=0.3)
