"""What every plot shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dask_crossed.errors import CrossedError
from dask_crossed.report.summary import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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


def draw_components(
    ax: "Axes | Sequence[Axes] | None", table: pd.DataFrame, response: str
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
    axes.set(xlim=(0, None), xlabel=f"variance{interval}")
    axes.set_title(f"Where the variation in {literal(response)} comes from")
    return figure


def literal(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
