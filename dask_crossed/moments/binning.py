"""Shrunken effects against raw means, as few enough points to draw."""

from functools import partial

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.levels.binning import binned
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import COUNT, MEAN
from dask_crossed.levels.tables import Tables
from dask_crossed.moments.estimators.shrinkage import Model, effects

_GRID = (120, 120)


def shrinkage_bins(model: Model, levels: Levels) -> list[Floats]:
    """For each factor and occupied bin: its levels' mean gap from ȳ, effect and size."""
    sides = (binned(levels, partial(_figures, model, side), _GRID) for side in range(2))
    return [np.stack([gaps, effect, np.exp(log_size)]) for _, (gaps, effect, log_size) in sides]


def _figures(model: Model, side: int, tables: Tables) -> Floats:
    values = tables[side].values
    gaps = values[:, MEAN] - model.offset
    return np.stack([gaps, effects(model, values, side), np.log(values[:, COUNT])])
