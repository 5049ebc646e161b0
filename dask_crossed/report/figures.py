"""What every plot shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dask_crossed.errors import CrossedError
from dask_crossed.report.summary import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure


def panels(
    ax: "Axes | Sequence[Axes] | None", count: int, width: float, height: float
) -> "tuple[Figure, Sequence[Axes]]":
    """The user's axes, or those of a new figure. Matplotlib is optional, so it is imported here."""
    if ax is not None:
        given = np.ravel(np.asarray(ax, object)).tolist()
        if len(given) != count:
            raise CrossedError(f"This plot draws on {count} axes, and ax has {len(given)}.")
        figure: Figure = given[0].figure.figure  # past any subfigure
        return figure, given
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need Matplotlib, which comes with the extra 'plot': install dask-crossed[plot], "
            "or run pip install matplotlib."
        ) from None
    figure, _ = pyplot.subplots(1, count, figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():  # a notebook would show it a second time
        pyplot.close(figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def draw_intervals(axes: "Axes", labels: Sequence[str], table: pd.DataFrame) -> None:
    """A dot for each `estimate`, on a bar from `lower` to `upper`, from the top down."""
    places = np.arange(len(table))
    axes.hlines(places, table["lower"], table["upper"], linewidth=2.5)
    axes.plot(table["estimate"], places, "o", markersize=5, clip_on=False)
    axes.set_yticks(places, [literal(label) for label in labels])
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)
    # Small numbers have long labels, which would run together.
    axes.locator_params(axis="x", nbins=5)
    if axes.get_xscale() == "linear":
        axes.ticklabel_format(axis="x", scilimits=(-3, 6))


def colour_bar(figure: "Figure", axes: "Axes", dots: "ScalarMappable", label: str) -> None:
    """A slim one for counts on a logarithmic scale, with a few plain numbers."""
    from matplotlib.ticker import LogLocator, MaxNLocator

    low, high = dots.get_clim()
    steps = (1,) if high > 300 * low else (1, 2, 5)
    ticks = LogLocator(subs=steps) if high > 5 * low else MaxNLocator(4, integer=True)
    bar = figure.colorbar(dots, ax=axes, label=label, shrink=0.8, aspect=30, pad=0.03)
    bar.locator = ticks
    bar.ax.yaxis.set_major_formatter("{x:,.0f}")
    bar.minorticks_off()


def draw_components(
    ax: "Axes | Sequence[Axes] | None", table: pd.DataFrame, response: str, scale: str = ""
) -> "Figure":
    """Each `term`'s variance, with its interval and its `share` where there are any."""
    figure, (axes,) = panels(ax, 1, 6.4, 1.1 + 0.5 * len(table))
    labels = [
        f"{row.term}\n{number(row.estimate, 3)}"
        + ("" if np.isnan(row.share) else f" ({row.share:.0%})")
        for row in table.itertuples()
    ]
    draw_intervals(axes, labels, table)
    interval = "" if table["lower"].isna().all() else ", with 95% interval"
    axes.set(xlim=(0, None), xlabel=f"variance{scale}{interval}")
    axes.set_title(f"Where the variation in {literal(response)} comes from")
    return figure


def literal(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
