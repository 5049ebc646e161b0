"""Figures of fixed effects, drawn from small summaries."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.fixed.results.components import correlation
from dask_crossed.fixed.results.estimates import EFFECT, SET, FixedRegression
from dask_crossed.fixed.results.splitting import Splitting
from dask_crossed.levels.kept import Levels, binned
from dask_crossed.levels.tables import Tables
from dask_crossed.report.figures import draw_intervals, literal, panels
from dask_crossed.report.summary import number
from dask_crossed.symmetric import square_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def effects_plot(
    regression: FixedRegression, levels: Levels, k: int, ax: "Axes | None"
) -> "Figure":
    """Those of the largest connected set in rank order, as no others can be compared with them."""
    total, count = levels.reduce("plot-mean", partial(_total, k))
    counts, (effects,) = binned(levels, partial(_effects, k, total / count), (1000,))
    figure, (axes,) = panels(ax, 1, 6.4, 4)
    axes.plot(np.cumsum(counts) - (counts - 1) / 2, effects + total / count, ".-")
    within = " in the largest connected set" * (regression.estimates.n_sets > 1)
    axes.set(xlabel="rank", ylabel="effect, with its noise")
    axes.set_title(f"The levels of {literal(regression.group_names[k])}{within}")
    return figure


def decomposition_plot(
    splitting: Splitting, kind: str, ax: "Axes | Sequence[Axes] | None"
) -> "Figure":
    """The shares, who meets whom, or both."""
    drawers = [
        f for name, f in (("shares", _shares), ("sorting", _sorting)) if kind in (name, "both")
    ]
    figure, every = panels(ax, len(drawers), 5.4 * len(drawers), 3.8)
    for draw, axes in zip(drawers, every, strict=True):
        draw(splitting, axes)
    return figure


def _shares(splitting: Splitting, axes: "Axes") -> None:
    shares, found = 100 * splitting.shares(0.95), splitting.found
    names = [*splitting.names[:2], "2 × covariance", "residual"]
    draw_intervals(
        axes,
        [f"{x}\n{share:.1f}%" for x, share in zip(names, shares["estimate"], strict=True)],
        shares,
    )
    axes.lines[-1].set_label("leave-out")
    plain = 100 * found.shares(found.plug_in)
    axes.plot(plain, range(len(plain)), "x", color="grey", label="uncorrected")
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.legend(frameon=False, loc="lower right")
    response = literal(str(splitting.regression.matrices.formula.response))
    axes.set(xlabel="% of the variance, with 95% interval", title=f"The variation in {response}")


def _sorting(splitting: Splitting, axes: "Axes") -> None:
    """The noise tilts the estimated effects' cloud, so the leave-out ellipse is drawn over it."""
    found, angles = splitting.found, np.linspace(0, 2 * np.pi, 200)
    (height, width), inner = found.reaches, found.meetings[1:-1, 1:-1]
    extent = np.array([-width, width, -height, height]) * len(inner) / len(found.meetings)
    axes.imshow(
        inner**0.5,
        "Greys",
        vmax=1.5 * inner.max() ** 0.5,
        origin="lower",
        aspect="auto",
        extent=tuple(extent),
    )
    styles = {"leave-out": (found.values, "C0-"), "uncorrected": (found.plug_in, "C7--")}
    for name, (values, style) in styles.items():
        first, second, covariance, _ = values
        root = square_root(np.array([[second, covariance], [covariance, first]]))
        x, y = 2 * root @ np.array([np.cos(angles), np.sin(angles)])
        axes.plot(x, y, style, label=f"{name}: correlation {number(correlation(values), 2)}")
    axes.legend(frameon=False, loc="upper left", fontsize="small")
    first, second = (f"effect of {literal(name)}" for name in splitting.names[:2])
    axes.set(xlabel=second, ylabel=first, title="Who meets whom, within 2 standard deviations")


def _effects(k: int, centre: float, tables: Tables) -> Floats:
    values = tables[k].values
    return np.asarray(values[None, values[:, SET] == 0, EFFECT] - centre)


def _total(k: int, tables: Tables) -> Floats:
    effects = _effects(k, 0.0, tables)
    return np.array([effects.sum(), effects.size])
