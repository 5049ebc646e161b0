"""Many levels as few points, binned where their tables are."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.tables import Tables

# Gives some figures of one factor's levels: a line for each figure, a column for each level.
Figures = Callable[[Tables], Floats]


def binned(levels: Levels, figures: Figures, grid: tuple[int, ...]) -> tuple[Floats, Floats]:
    """For each occupied bin, in order: how many levels it has, and the mean of each figure.

    The first figures place a level on the `grid`, whose axes are centred on 0.
    """
    reach: Floats = levels.reduce("plot-range", partial(_reach, figures, len(grid)), np.maximum)
    sums = levels.reduce("plot-bins", partial(_sums, figures, grid, reach))
    occupied = sums[:, sums[0] > 0]
    return occupied[0], occupied[1:] / occupied[0]


def _reach(figures: Figures, n_axes: int, tables: Tables) -> Floats:
    reach: Floats = abs(figures(tables)[:n_axes]).max(axis=1, initial=1e-300)
    return reach


def _sums(figures: Figures, grid: tuple[int, ...], reach: Floats, tables: Tables) -> Floats:
    lines = figures(tables)
    shares = (lines[: len(grid)].T / reach + 1) / 2
    places = (shares * np.subtract(grid, 1)).round().astype(np.int64)
    bins = np.ravel_multi_index(tuple(places.T), grid)
    return np.array([np.bincount(bins, line, np.prod(grid)) for line in (None, *lines)], float)
