"""A moment fit's level tables: as users see them, as they are saved, and binned for a plot."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dask_crossed.arrays import Floats
from dask_crossed.levels.kept import Levels, binned
from dask_crossed.levels.kernels.sums import COUNT, MEAN, SUM_SQUARES
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.moments.estimators.shrinkage import Model, effects
from dask_crossed.moments.sums import TOTAL_DEGREE
from dask_crossed.store.shards import TableFormat

SAVED_COLUMNS = ("count", "mean_less_origin", "sum_squares", "cell_squares", "total_degree")

_GRID = (120, 120)


def level_columns(table: LevelTable) -> dict[str, ArrayLike]:
    """Those of `CrossedFit.rows`."""
    values = table.values.T
    columns = {
        "count": values[COUNT].astype(np.int64),
        "mean": table.origin + values[MEAN],
        "sum_squares": values[SUM_SQUARES],
    }
    if len(values) > TOTAL_DEGREE:
        columns["total_degree"] = values[TOTAL_DEGREE].astype(np.int64)
    return columns


def effect_columns(table: LevelTable) -> dict[str, Floats]:
    """Those of `Effects.rows`."""
    return {"effect": table.values[:, 0]}


def table_formats(columns: Sequence[str]) -> list[TableFormat]:
    """The files of the row and column tables."""
    return [TableFormat("rows", columns), TableFormat("cols", columns)]


def shrinkage_bins(model: Model, levels: Levels) -> list[Floats]:
    """For each factor and occupied bin: its levels' mean gap from ȳ, effect and size."""
    sides = (binned(levels, partial(_figures, model, side), _GRID) for side in range(2))
    return [np.stack([gaps, effect, np.exp(log_size)]) for _, (gaps, effect, log_size) in sides]


def _figures(model: Model, side: int, tables: Tables) -> Floats:
    values = tables[side].values
    gaps = values[:, MEAN] - model.offset
    return np.stack([gaps, effects(model, values, side), np.log(values[:, COUNT])])
