"""Figures of fixed effects, drawn from small summaries."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.fixed.results.estimates import EFFECT, SET, FixedRegression
from dask_crossed.levels.kept import Levels, binned
from dask_crossed.levels.tables import Tables
from dask_crossed.report.figures import literal, panels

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


def _effects(k: int, centre: float, tables: Tables) -> Floats:
    values = tables[k].values
    return np.asarray(values[None, values[:, SET] == 0, EFFECT] - centre)


def _total(k: int, tables: Tables) -> Floats:
    effects = _effects(k, 0.0, tables)
    return np.array([effects.sum(), effects.size])
