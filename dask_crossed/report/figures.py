"""What every plot shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(n_panels: int, width: float, height: float) -> "Figure":
    """Matplotlib is optional, so it is imported only here."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need Matplotlib, which comes with the extra 'plot': install dask-crossed[plot], "
            "or run pip install matplotlib."
        ) from None
    figure, _ = pyplot.subplots(1, n_panels, figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():  # a notebook would show it a second time
        pyplot.close(figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def draw_intervals(axes: "Axes", labels: Sequence[str], table: pd.DataFrame) -> None:
    """A dot for each `estimate`, on a bar from `lower` to `upper`, from the top down."""
    places = np.arange(len(table))
    axes.hlines(places, table["lower"], table["upper"], linewidth=2.5)
    axes.plot(table["estimate"], places, "o", markersize=5, clip_on=False)
    axes.set_yticks(places, [literal(label) for label in labels])
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)


def literal(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")
