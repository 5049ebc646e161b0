"""Shrunken effects against raw means, binned where the level tables are."""

from functools import partial

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import COUNT, MEAN
from dask_crossed.levels.tables import Tables
from dask_crossed.moments.estimators.shrinkage import Model, effects

_BINS = 120


def shrinkage_bins(model: Model, levels: Levels) -> list[Floats]:
    """For each factor and occupied bin: its levels' mean gap from ȳ, effect and size."""
    reach: Floats = levels.reduce("plot-range", partial(_reach, model), np.maximum)
    sums = levels.reduce("plot-bins", partial(_bin, model, reach))
    means = [side[1:, side[0] > 0] / side[0, side[0] > 0] for side in sums]
    return [np.stack([gaps, effect, np.exp(log_size)]) for gaps, effect, log_size in means]


def _points(model: Model, tables: Tables, side: int) -> Floats:
    values = tables[side].values
    return np.stack([values[:, MEAN] - model.offset, effects(model, values, side)])


def _reach(model: Model, tables: Tables) -> Floats:
    """How far from 0 the points go, on each axis."""
    return np.array([abs(_points(model, tables, side)).max(1, initial=1e-300) for side in range(2)])


def _bin(model: Model, reach: Floats, tables: Tables) -> Floats:
    sums = []
    for side, table in enumerate(tables):
        points = _points(model, tables, side)
        x, y = ((points / reach[side, :, None] + 1) / 2 * (_BINS - 1)).round().astype(np.int64)
        weights = (np.ones(len(table)), *points, np.log(table.values[:, COUNT]))
        sums.append([np.bincount(x * _BINS + y, weight, _BINS**2) for weight in weights])
    return np.array(sums)
