"""Figures, drawn from small summaries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_crossed.engine.jit import Floats
from dask_crossed.moments.estimators.inference import Inference
from dask_crossed.moments.report.tables import tidy
from dask_crossed.moments.sums import Sums
from dask_crossed.report.figures import draw_components, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def components(inference: Inference) -> "Figure":
    """The three variances with their intervals."""
    return draw_components(None, tidy(inference), inference.sums.names[2])


def sizes(sums: Sums) -> "Figure":
    """How many levels have at least so many records, on log-log axes."""
    (figure, (axes,)), lines = panels(None, 1, 6.4, 4), []
    for margin in sums.first.margins:
        counts, levels = np.array(sorted(margin.sizes.items())).T
        style: dict[str, Any] = {
            "marker": "." if len(counts) < 50 else "",
            "drawstyle": "steps-pre",
        }
        lines += axes.loglog(counts, np.cumsum(levels[::-1])[::-1], **style)
    axes.legend(lines, [literal(name) for name in sums.names[:2]], frameon=False)
    axes.set(
        xlabel="records in a level", ylabel="levels with at least so many", title="Level sizes"
    )
    axes.grid(alpha=0.3)
    return figure


def shrinkage(sums: Sums, bins: Sequence[Floats]) -> "Figure":
    """Shrunken effects against raw means; `bins` has each dot's gap, effect and level size."""
    figure, both = panels(None, 2, 10, 4)
    mean = sums.first.total.mean
    for axes, name, (gaps, effects, size) in zip(both, sums.names, bins, strict=False):
        order = np.argsort(size)
        dots = axes.scatter(mean + gaps[order], effects[order], 9, size[order], norm="log", lw=0)
        dots.set_clim(size.min(), max(size.max(), 2 * size.min()))
        ends = np.array([gaps.min(), gaps.max()])
        axes.plot(
            mean + ends, ends, color="grey", linewidth=0.8, linestyle="--", label="no shrinkage"
        )
        axes.set(title=literal(name), ylabel="shrunken effect")
        axes.set_xlabel(f"raw mean of {literal(sums.names[2])}")
        axes.legend(frameon=False, loc="upper left")
        figure.colorbar(dots, ax=axes, label="records in a level")
    return figure
