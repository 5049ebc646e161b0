"""Figures, drawn from small summaries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.moments.sums import Sums
from dask_crossed.report.figures import colour_bar, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A curve has markers if it has fewer points than this.
_MAX_MARKERS = 50
# A scatter plot with more points than this draws them smaller.
_MANY_POINTS = 200


def sizes(sums: Sums, ax: "Axes | Sequence[Axes] | None") -> "Figure":
    """How many levels have at least so many records, on log-log axes."""
    figure, (axes,) = panels(ax, 1, 6.4, 4)
    curves = []
    for margin in sums.first.margins:
        counts, levels = np.array(sorted(margin.sizes.items())).T
        at_least = np.cumsum(levels[::-1])[::-1]
        # Every level has at least one record, so even levels of one size make a curve.
        points = np.append(1, counts), np.append(at_least[0], at_least)
        marks = list(range(1, len(counts) + 1)) if len(counts) < _MAX_MARKERS else []
        curves += axes.loglog(
            *points, marker="o", markersize=4, markevery=marks, drawstyle="steps-pre"
        )
    axes.legend(curves, [literal(name) for name in sums.names[:2]], frameon=False)
    axes.set(
        xlabel="records in a level", ylabel="levels with at least so many", title="Level sizes"
    )
    axes.set_ylim(0.8, 2 * max(margin.n_levels for margin in sums.first.margins))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,.0f}")
        axis.set_minor_formatter("")
    axes.set_xlim(0.9, max(10, 1.5 * max(margin.largest for margin in sums.first.margins)))
    axes.grid(alpha=0.3, which="both")
    return figure


def shrinkage(sums: Sums, bins: Sequence[Floats], ax: "Axes | Sequence[Axes] | None") -> "Figure":
    """Shrunken effects against raw means; `bins` has each dot's gap, effect and level size."""
    figure, some = panels(ax, 1 if hasattr(ax, "scatter") else 2, 11, 4)
    mean = sums.first.total.mean
    for axes, name, (gaps, effects, size) in zip(some, sums.names, bins, strict=False):
        order, title = np.argsort(size), literal(name)
        x = mean + gaps[order]
        y = effects[order]
        area = 9 if len(size) > _MANY_POINTS else 25
        if np.allclose(size, size[0]):  # a scale of colours would have only one
            axes.scatter(x, y, area, lw=0)
            title += f", {size[0]:,.0f} records in each level"
        else:
            dots = axes.scatter(x, y, area, size[order], norm="log", lw=0)
            colour_bar(figure, axes, dots, "records in a level")
        ends = np.array([gaps.min(), gaps.max()])
        axes.plot(
            mean + ends, ends, color="grey", linewidth=0.8, linestyle="--", label="no shrinkage"
        )
        axes.set(title=title, ylabel="shrunken effect")
        axes.set_xlabel(f"raw mean of {literal(sums.names[2])}")
        axes.locator_params(axis="x", nbins=5)
        axes.legend(frameon=False, loc="upper left")
    return figure
