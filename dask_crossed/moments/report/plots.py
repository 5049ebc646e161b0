"""Figures, drawn from small summaries."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_crossed.engine.jit import Floats
from dask_crossed.moments.estimators.inference import Inference
from dask_crossed.moments.report.tables import tidy
from dask_crossed.moments.sums import Sums
from dask_crossed.report.figures import draw_intervals, literal, new_figure
from dask_crossed.report.summary import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def components(inference: Inference) -> "Figure":
    """The three variances with their intervals."""
    figure, table = new_figure(1, 6.4, 2.6), tidy(inference)
    axes = figure.axes[0]
    labels = [
        f"{line.term}\n{number(line.estimate, 3)}"
        + ("" if np.isnan(line.share) else f" ({line.share:.0%})")
        for line in table.itertuples()
    ]
    draw_intervals(axes, labels, table)
    interval = "" if table["lower"].isna().all() else ", with 95% interval"
    axes.set(xlim=(0, None), xlabel=f"variance{interval}")
    axes.set_title(f"Where the variation in {literal(inference.sums.names[2])} comes from")
    return figure


def sizes(sums: Sums) -> "Figure":
    """How many levels have at least so many records, on log-log axes."""
    figure = new_figure(1, 6.4, 4)
    axes, lines = figure.axes[0], []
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
    figure = new_figure(2, 10, 4)
    mean = sums.first.total.mean
    for axes, name, (gaps, effects, size) in zip(figure.axes[:2], sums.names, bins, strict=False):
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
