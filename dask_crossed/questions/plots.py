"""The figures that any regression has: of its coefficients, residuals and adjusted means."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.factors import level_name
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.intervals import quantile
from dask_crossed.questions.coefficients import coefficient_table
from dask_crossed.questions.regression import Regression
from dask_crossed.questions.residuals import ResidualBins
from dask_crossed.questions.scales import logarithm
from dask_crossed.report.figures import colour_bar, draw_intervals, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BANDS = 25
# More means along a scale are drawn as a curve in a band.
_MOST_BARS = 15
# About so many characters fit along an axis.
_AXIS_CHARACTERS = 55
# The inches that an upright label needs along an axis, and the most that a figure is widened to.
_LABEL_WIDTH, _WIDEST = 0.17, 24
_MOST_SLANTED = 15
# The axes take at least this share of a figure's width.
_AXES_SHARE = 0.75


def coefficients(regression: Regression, ax: "Axes | None") -> "Figure":
    """With their intervals. The intercept would dwarf the others, so it is shown only alone."""
    table = coefficient_table(regression, 0.95, "robust")
    table = table[table["statistic"].notna()]  # an infinite one would dwarf the others too
    table = table.drop(index=INTERCEPT, errors="ignore") if len(table) > 1 else table
    if table.empty:
        raise CrossedError("This model has no coefficients to plot. Try plot('effects').")
    width = 5.4 + 0.08 * max(12, *map(len, table.index))
    figure, (axes,) = panels(ax, 1, width, min(1.5 + 0.3 * len(table), 40))
    draw_intervals(axes, list(table.index), table)
    axes.axvline(0, color="grey", linewidth=0.8)
    response = literal(str(regression.matrices.formula.response))
    axes.set_xlabel(f"coefficient{on_scale(regression)}, with 95% interval")
    axes.set_title(f"Fixed effects on {response}")
    return figure


def needed(data: object) -> object:
    """The records for a plot of residuals."""
    if data is None:
        raise CrossedError("A model keeps no records. Give plot('residuals', data=...).")
    return data


def residuals(regression: Regression, bins: ResidualBins, ax: "Axes | None") -> "Figure":
    """Their means in bands of the prediction; for a linear model, over all of them.

    Those of clicks and counts lie on stripes that would only hide the means.
    """
    figure, (axes,) = panels(ax, 1, 6.8, 4.2)
    sums = bins.sums.sort_values("n")
    if not regression.curve:
        x, y = sums["prediction"] / sums["n"], sums["residual"] / sums["n"]
        if sums["n"].max() < 10:
            axes.scatter(x, y, 14, "C0", alpha=0.5, lw=0)
        else:
            dots = axes.scatter(x, y, 7, sums["n"], norm="log", lw=0, rasterized=True)
            colour_bar(figure, axes, dots, "records")
    trend = bins.trend(int(np.clip(np.sqrt(sums["n"].sum()) / 2, 1, _MOST_BANDS)))
    margins = quantile(0.95) * trend["std_error"]
    label = "mean, with 95% interval"
    axes.errorbar(trend["prediction"], trend["residual"], margins, fmt="o-C3", ms=3, label=label)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.legend(loc="upper left", frameon=False)
    axes.margins(y=0.12)
    response = literal(str(regression.matrices.formula.response))
    axes.set(xlabel=f"predicted {response}", ylabel="residual")
    axes.set_title(f"The residuals of {sums['n'].sum():,.0f} records")
    return figure


def means(regression: Regression, table: pd.DataFrame, n_of: int, ax: "Axes | None") -> "Figure":
    """The first `n_of` columns go along the axis, and the other labels get a colour each."""
    labels = table.loc[:, :"estimate"].iloc[:, :-1]
    along, colours = (
        pd.Series([", ".join(map(level_name, row)) for row in some.to_numpy(object)])
        for some in (labels.iloc[:, :n_of], labels.iloc[:, n_of:])
    )
    places, ticks = pd.factorize(along)
    scale = _on_a_scale(labels.iloc[:, 0]) if n_of == 1 else None
    if scale is not None and len(ticks) == 1:
        name = labels.columns[0]
        raise CrossedError(
            f"There is only one value of {name} to plot. Give several, with "
            f"at={{{name!r}: [..., ...]}}."
        )
    width = _LABEL_WIDTH * len(ticks) / _AXES_SHARE if scale is None else 0
    figure, (axes,) = panels(ax, 1, min(max(width, 6.4), _WIDEST), 4)
    series = list(table.groupby(colours, sort=False))
    handles: list[Any] = []
    for k, (_, rows) in enumerate(series):
        dodge = 0.4 * ((k + 0.5) / len(series) - 0.5)
        x = pd.Series(places + dodge) if scale is None else scale
        x = x[rows.index].sort_values()
        some = rows.loc[x.index]
        if scale is not None and len(some) > _MOST_BARS:
            handles += axes.plot(x.to_numpy(), some["estimate"])
            colour = handles[-1].get_color()
            axes.fill_between(x, some["lower"], some["upper"], color=colour, alpha=0.2, lw=0)
            continue
        arms = abs(some[["lower", "upper"]].to_numpy().T - some["estimate"].to_numpy())
        style = "o" if scale is None else "o-"
        handles.append(axes.errorbar(x.to_numpy(), some["estimate"], arms, fmt=style))
    if scale is None:
        _name_levels(axes, list(ticks))
    elif scale.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        locator = axes.xaxis.get_major_locator()
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    if by := ", ".join(labels.columns[n_of:]):
        names = [literal(name) for name, _ in series]
        axes.legend(handles, names, title=literal(by), frameon=False, loc=(1.02, 0.4))
    log = logarithm(regression)
    shown = log.of if log else str(regression.matrices.formula.response)
    response = literal(textwrap.shorten(shown, 40))
    kind = "geometric mean" if log else "mean response" if regression.curve else "mean"
    axes.set(xlabel=literal(", ".join(labels.columns[:n_of])), ylabel=f"{kind}, with 95% interval")
    axes.set_title(f"Adjusted means of {response}")
    axes.grid(axis="y", alpha=0.3)
    return figure


def _on_a_scale(labels: pd.Series) -> pd.Series | None:
    """Numbers, or times as their own clocks show them; None for levels."""
    kind = pd.api.types.infer_dtype(labels)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(labels).dt.tz_localize(None)
    return labels if kind == "floating" else None


def _name_levels(axes: "Axes", names: list[str]) -> None:
    """Slanted if they are crowded, upright if they are many, and no more of them than fit."""
    slant: dict[str, Any] = {}
    if len(names) > _MOST_SLANTED:
        slant = {"rotation": 90, "fontsize": "small"}
    elif len(names) * (2 + max(map(len, names))) > _AXIS_CHARACTERS:
        slant = {"rotation": 45, "ha": "right"}
    inches = axes.bbox.width / axes.figure.dpi
    step = math.ceil(len(names) * _LABEL_WIDTH / inches)
    axes.set_xticks(range(0, len(names), step), list(map(literal, names[::step])), **slant)
    axes.set_xlim(-0.5, len(names) - 0.5)


def on_scale(regression: Regression) -> str:
    """For the label of an axis in η."""
    return f" on the {regression.curve.link} scale" if regression.curve else ""
