"""Pass 2 over a batch: fourth moments, degree sums and the leave-outs of its cells."""

import numpy as np

from dask_crossed.arrays import Codes, Floats
from dask_crossed.engine.jit import inline, kernel, reducing_kernel
from dask_crossed.engine.machine import AHEAD, Word, prefetch
from dask_crossed.levels.kernels.sums import CELL_SQUARES, COUNT, MEAN, N_MOMENTS, SUM_SQUARES
from dask_crossed.moments.passes.kernels.leave_outs import (
    DEGREE,
    LOST_LEVELS,
    LOST_SPREAD,
    LOST_WITHIN,
    FactorTerms,
    Fitted,
    add_products,
    shift,
)

# What pass 2 sums over all records. FOURTH and SQUARE_RATIO have an entry for each factor.
# SORTING has the five `sums` of `Sorting`.
FOURTH, SQUARE_RATIO, TOTAL_FOURTH, INVERSE_PRODUCT, N_SINGULAR, SORTING = 0, 2, 4, 5, 6, 7
N_SCALARS = 12
# This pass does not read a level's sum of squares. Its PRODUCTS go there, to keep one cache line.
PRODUCTS_SLOT = SUM_SQUARES
# The vectors of a block's workspace, for rows; those for columns follow.
_SIZE, _GAP, _CELL_SQUARES, _LEVELS, _SPREAD, _WITHIN, _OTHERS, _PER_SIDE = range(8)
_BLOCK = 136  # no power of two, or the vectors would compete for the same cache sets
_N, _Y, _OWN_WITHIN, _PRODUCT, _EXISTS, _SHIFTS = range(2 * _PER_SIDE, 2 * _PER_SIDE + 6)


@inline
def _at(vector: int, k: int) -> Word:
    """Constant distances between the vectors show the compiler that they do not overlap."""
    return np.uint64(vector * _BLOCK + k)


@inline
def _gather(work: Floats, first: int, table: Floats, codes: Codes, size: int) -> None:
    for k in range(size):
        prefetch(table, codes[min(k + 2 * AHEAD, len(codes) - 1)])
        level = np.uint64(codes[k])
        work[_at(first + _SIZE, k)] = table[level, COUNT]
        work[_at(first + _GAP, k)] = work[_at(_Y, k)] - table[level, MEAN]
        work[_at(first + _CELL_SQUARES, k)] = table[level, CELL_SQUARES]


@inline
def _lose_cell(
    work: Floats, first: int, k: int, n: float, sum_squares: float, single: bool
) -> FactorTerms:
    """What a factor loses with one cell."""
    size, gap = work[_at(first + _SIZE, k)], work[_at(first + _GAP, k)]
    rest = size - n
    per_rest = 1 / rest if rest > 0 else 0.0
    crowding = 0.0 if single else n * (work[_at(first + _CELL_SQUARES, k)] / size - n) * per_rest
    spread = n + crowding if rest > 0 else 0.0
    within = sum_squares + n * size * per_rest * gap * gap
    levels = 0.0 if rest > 0 else 1.0
    work[_at(first + _LEVELS, k)] = levels
    work[_at(first + _SPREAD, k)] = spread
    work[_at(first + _WITHIN, k)] = within
    work[_at(first + _OTHERS, k)] = work[_at(_Y, k)] - size * per_rest * gap  # the others' mean
    return FactorTerms(levels, spread, n * (size + rest), within, 0.0)


@inline
def _scatter(work: Floats, other: int, table: Floats, codes: Codes, size: int) -> None:
    for k in range(size):
        level = np.uint64(codes[k])
        table[level, N_MOMENTS + DEGREE] += work[_at(_N, k)] * work[_at(other + _SIZE, k)]
        table[level, N_MOMENTS + LOST_LEVELS] += work[_at(other + _LEVELS, k)]
        table[level, N_MOMENTS + LOST_SPREAD] += work[_at(other + _SPREAD, k)]
        table[level, N_MOMENTS + LOST_WITHIN] += work[_at(other + _WITHIN, k)]
        table[level, PRODUCTS_SLOT] += work[_at(_PRODUCT, k)]


@reducing_kernel
def _add_up(work: Floats, size: int, mean: float, scalars: Floats) -> None:
    row_fourth = col_fourth = fourth = row_ratio = col_ratio = inverses = 0.0
    for k in range(size):
        n_i, n_j = work[_at(_SIZE, k)], work[_at(_PER_SIDE + _SIZE, k)]
        inverse = work[_at(_N, k)] / (n_i * n_j)
        row_fourth += work[_at(_GAP, k)] ** 4
        col_fourth += work[_at(_PER_SIDE + _GAP, k)] ** 4
        fourth += (work[_at(_Y, k)] - mean) ** 4
        row_ratio += inverse * n_j**3
        col_ratio += inverse * n_i**3
        inverses += inverse
    for i, total in enumerate((row_fourth, col_fourth, row_ratio, col_ratio, fourth, inverses)):
        scalars[i] += total


@reducing_kernel
def _add_sorting(work: Floats, size: int, mean: float, scalars: Floats) -> None:
    """Over the cells whose row and column both have others. It leaves each one's product."""
    count = of_rows = of_cols = products = squares = 0.0
    for k in range(size):
        has_both = (1 - work[_at(_LEVELS, k)]) * (1 - work[_at(_PER_SIDE + _LEVELS, k)])
        r = has_both * (work[_at(_OTHERS, k)] - mean)
        s = has_both * (work[_at(_PER_SIDE + _OTHERS, k)] - mean)
        work[_at(_PRODUCT, k)] = r * s
        count, of_rows, of_cols = count + has_both, of_rows + r, of_cols + s
        products, squares = products + r * s, squares + (r * s) ** 2
    for i, total in enumerate((count, of_rows, of_cols, products, squares)):
        scalars[SORTING + i] += total


@kernel
def sweep(
    fit: Fitted,
    tables: tuple[Floats, Floats],
    codes: tuple[Codes, ...],
    values: Floats,
    origin: float,
    counts: Floats | None,
    sum_squares: Floats | None,
) -> tuple[Floats, Floats]:
    """Return a batch's scalars and its cells' leave-outs, and add to the sums after the moments.

    Block by block it gathers, computes and scatters in separate loops: those that wait for memory
    stay short, and the arithmetic uses vector instructions.
    """
    scalars, cell_moments = np.zeros(N_SCALARS), np.zeros((4, 4))
    work = np.zeros((_SHIFTS + 3) * _BLOCK)
    for start in range(0, len(values), _BLOCK):
        size = min(_BLOCK, len(values) - start)
        rows, cols = codes[0][start:], codes[1][start:]
        for k in range(size):
            work[_at(_Y, k)] = values[start + k] - origin
            work[_at(_N, k)] = 1.0 if counts is None else counts[start + k]
            work[_at(_OWN_WITHIN, k)] = 0.0 if sum_squares is None else sum_squares[start + k]
        _gather(work, 0, tables[0], rows, size)
        _gather(work, _PER_SIDE, tables[1], cols, size)
        for k in range(_BLOCK):
            # Constants for single records, which the compiler folds away.
            n = 1.0 if counts is None else work[_at(_N, k)]
            within = 0.0 if counts is None else work[_at(_OWN_WITHIN, k)]
            row = _lose_cell(work, 0, k, n, within, counts is None)
            col = _lose_cell(work, _PER_SIDE, k, n, within, counts is None)
            d_a, d_b, d_e, exists = shift(fit, n, work[_at(_Y, k)], within, row, col)
            work[_at(_EXISTS, k)] = 1.0 if exists else 0.0
            work[_at(_SHIFTS, k)] = d_a
            work[_at(_SHIFTS + 1, k)] = d_b
            work[_at(_SHIFTS + 2, k)] = d_e
        _add_sorting(work, size, fit.mean, scalars)
        _scatter(work, _PER_SIDE, tables[0], rows, size)
        _scatter(work, 0, tables[1], cols, size)
        _add_up(work, size, fit.mean, scalars)
        add_products(work[_EXISTS * _BLOCK :], _BLOCK, size, cell_moments)
    scalars[N_SINGULAR] = len(values) - cell_moments[0, 0]
    return scalars, cell_moments
