"""Centred moments per level, by the updates of Chan, Golub and LeVeque."""

import numpy as np

from dask_crossed.arrays import Codes, Floats
from dask_crossed.engine.jit import inline, kernel
from dask_crossed.engine.machine import AHEAD, Index, prefetch

# A level's sums: N_i, ȳ_i less the origin, S_i, and Σ_j n_ij².
COUNT, MEAN, SUM_SQUARES, CELL_SQUARES = range(4)
N_MOMENTS = 4


@inline
def _pool(
    table: Floats, code: Index, count: float, mean: float, sum_squares: float, cell_squares: float
) -> None:
    level = np.uint64(code)
    before = table[level, COUNT]
    gap = mean - table[level, MEAN]
    step = gap * (count / (before + count))
    table[level, COUNT] = before + count
    table[level, MEAN] += step
    table[level, SUM_SQUARES] += sum_squares + before * gap * step
    table[level, CELL_SQUARES] += cell_squares


@kernel
def add_records(table: Floats, codes: Codes, values: Floats, origin: float) -> None:
    """Add single records to their levels."""
    for i in range(len(codes)):
        prefetch(table, codes[min(i + AHEAD, len(codes) - 1)])
        _pool(table, codes[i], 1.0, values[i] - origin, 0.0, 1.0)


@kernel
def add_groups(table: Floats, codes: Codes, groups: Floats, shift: float) -> None:
    """Add the entries of another table, whose origin lies `shift` above this one's."""
    for i in range(len(codes)):
        prefetch(table, codes[min(i + AHEAD, len(codes) - 1)])
        _pool(
            table,
            codes[i],
            groups[i, COUNT],
            groups[i, MEAN] + shift,
            groups[i, SUM_SQUARES],
            groups[i, CELL_SQUARES],
        )
