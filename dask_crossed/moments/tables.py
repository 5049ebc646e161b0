"""A moment fit's level tables, as users see them and as they are saved."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dask_crossed.arrays import Floats
from dask_crossed.levels.kernels.sums import COUNT, MEAN, SUM_SQUARES
from dask_crossed.levels.tables import LevelTable
from dask_crossed.moments.sums import TOTAL_DEGREE
from dask_crossed.store.shards import TableFormat

SAVED_COLUMNS = ("count", "mean_less_origin", "sum_squares", "cell_squares", "total_degree")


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
