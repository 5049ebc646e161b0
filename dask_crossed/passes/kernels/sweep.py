"""Pass 2: fourth moments, degree sums, and how θ̂ moves when a cell or a level is left out."""

from typing import Any, NamedTuple

import numpy as np

from dask_crossed.jit import AHEAD, Codes, Floats, inline, kernel, prefetch, reducing_kernel
from dask_crossed.sums import CELL_SQUARES, COUNT, MEAN, N_MOMENTS, SUM_SQUARES

# What pass 2 sums for each level: T, then what the other factor loses along with the level.
DEGREE, LOST_LEVELS, LOST_SPREAD, LOST_WITHIN = range(4)
N_LEVEL_SUMS = 4
# What it sums over all records. FOURTH and SQUARE_RATIO have an entry for each factor.
FOURTH, SQUARE_RATIO, TOTAL_FOURTH, INVERSE_PRODUCT, N_SINGULAR = 0, 2, 4, 5, 6
N_SCALARS = 7


class Factor(NamedTuple):
    """One factor's part in the moment equations, or how much of each number is left out."""

    levels: float
    spread: float
    size_squares: float
    within: float
    variance: float


class Fitted(NamedTuple):
    """Pass 1 and its raw estimates, with the mean taken from the origin."""

    n: float
    mean: float
    sum_squares: float
    residual: float
    scale: float
    own: Factor
    other: Factor


@inline
def _equation(n: Any, dn: Any, factor: Any, lost: Any, other_variance: Any, residual: Any) -> Any:
    """One factor's entries of M after the loss, and how far θ̂ then misses its equation."""
    spread = factor.spread - lost.spread
    spread = spread if spread > 0.5 else 0.0  # it is 0 or at least 1; the rest is rounding
    freedom = (n - dn) - (factor.levels - lost.levels)
    pairs = (n - dn) * (n - dn) - (factor.size_squares - lost.size_squares)
    miss = lost.spread * other_variance + (dn - lost.levels) * residual - lost.within
    return spread, freedom, pairs, miss


@inline
def _shift(fit: Any, dn: Any, mean: Any, sum_squares: Any, own: Any, other: Any) -> Any:
    """(θ̂₋ₖ − θ̂) / scale on leaving out `dn` records, and whether it exists.

    It solves M₋ₖ d = U₋ₖ − M₋ₖ θ̂, whose right side is made of the lost amounts alone, so that
    nothing large cancels.
    """
    a, b, n, rest = fit.own, fit.other, fit.n, fit.n - dn
    p_a, q_a, g_a, r_a = _equation(n, dn, a, own, b.variance, fit.residual)
    p_b, q_b, g_b, r_b = _equation(n, dn, b, other, a.variance, fit.residual)
    g_e, lost_pairs = rest * (rest - 1), dn * (n + rest)
    r_e = (
        (lost_pairs - own.size_squares) * a.variance
        + (lost_pairs - other.size_squares) * b.variance
        + (lost_pairs - dn) * fit.residual
        - (dn * fit.sum_squares + rest * sum_squares + n * dn * (mean - fit.mean) ** 2)
    )
    plus = p_a * q_b * g_a + p_b * q_a * g_b
    determinant = plus - p_a * p_b * g_e
    exists = (
        (abs(determinant) > 1e-13 * plus)
        & (a.levels - own.levels > 1.5)
        & (b.levels - other.levels > 1.5)
    )
    unit = 1 / (determinant * fit.scale) if exists else 0.0
    return (
        unit * (r_e * p_a * q_b - r_a * q_b * g_b + r_b * (q_a * g_b - p_a * g_e)),
        unit * (r_e * p_b * q_a - r_b * q_a * g_a + r_a * (q_b * g_a - p_b * g_e)),
        unit * (r_a * p_b * g_b + r_b * p_a * g_a - r_e * p_a * p_b),
        exists,
    )


# The lines of a block's workspace, for rows; those for columns follow.
_SIZE, _GAP, _CELL_SQUARES, _LEVELS, _SPREAD, _WITHIN, _PER_SIDE = range(7)
_BLOCK = 136  # no power of two, or the lines would compete for the same cache sets
_N, _Y, _OWN_WITHIN, _EXISTS, _SHIFTS = range(2 * _PER_SIDE, 2 * _PER_SIDE + 5)


@inline
def _at(line: int, k: Any) -> Any:
    """Constant distances between the lines show the compiler that they do not overlap."""
    return np.uint64(line * _BLOCK + k)


@inline
def _gather(work: Floats, first: int, table: Floats, codes: Codes, size: Any) -> None:
    for k in range(size):
        prefetch(table, codes[min(k + 2 * AHEAD, len(codes) - 1)])
        level = np.uint64(codes[k])
        work[_at(first + _SIZE, k)] = table[level, COUNT]
        work[_at(first + _GAP, k)] = work[_at(_Y, k)] - table[level, MEAN]
        work[_at(first + _CELL_SQUARES, k)] = table[level, CELL_SQUARES]


@inline
def _lose_cell(work: Floats, first: int, k: Any, n: Any, sum_squares: Any, single: bool) -> Any:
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
    return Factor(levels, spread, n * (size + rest), within, 0.0)


@inline
def _scatter(work: Floats, other: int, table: Floats, codes: Codes, size: Any) -> None:
    for k in range(size):
        level = np.uint64(codes[k])
        table[level, N_MOMENTS + DEGREE] += work[_at(_N, k)] * work[_at(other + _SIZE, k)]
        table[level, N_MOMENTS + LOST_LEVELS] += work[_at(other + _LEVELS, k)]
        table[level, N_MOMENTS + LOST_SPREAD] += work[_at(other + _SPREAD, k)]
        table[level, N_MOMENTS + LOST_WITHIN] += work[_at(other + _WITHIN, k)]


@reducing_kernel
def _add_up(work: Floats, size: int, mean: float, scalars: Floats, cell_moments: Floats) -> None:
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
    for p in range(4):
        for q in range(p + 1):
            total = 0.0
            for k in range(size):
                total += work[_at(_EXISTS + p, k)] * work[_at(_EXISTS + q, k)]
            cell_moments[q, p] = cell_moments[p, q] = cell_moments[p, q] + total


@kernel
def sweep(
    fit: Fitted,
    tables: tuple[Floats, Floats],
    codes: tuple[Codes, Codes],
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
            d_a, d_b, d_e, exists = _shift(fit, n, work[_at(_Y, k)], within, row, col)
            work[_at(_EXISTS, k)] = 1.0 if exists else 0.0
            work[_at(_SHIFTS, k)] = d_a
            work[_at(_SHIFTS + 1, k)] = d_b
            work[_at(_SHIFTS + 2, k)] = d_e
        _scatter(work, _PER_SIDE, tables[0], rows, size)
        _scatter(work, 0, tables[1], cols, size)
        _add_up(work, size, fit.mean, scalars, cell_moments)
    scalars[N_SINGULAR] = len(values) - cell_moments[0, 0]
    return scalars, cell_moments


@kernel
def level_shifts(fit: Fitted, table: Floats, sums: Floats, shifts: Floats) -> int:
    """Write the leave-outs of the levels of `fit.own` to `shifts`; count the missing ones."""
    n_singular = 0
    for i in range(len(table)):
        size, cell_squares, within = table[i, COUNT], table[i, CELL_SQUARES], table[i, SUM_SQUARES]
        own = Factor(1.0, size - cell_squares / size, size * size, within, 0.0)
        other = Factor(
            sums[i, LOST_LEVELS],
            sums[i, LOST_SPREAD],
            2 * sums[i, DEGREE] - cell_squares,
            sums[i, LOST_WITHIN],
            0.0,
        )
        d_own, d_other, d_e, exists = _shift(fit, size, table[i, MEAN], within, own, other)
        shifts[0, i], shifts[1, i], shifts[2, i] = d_own, d_other, d_e
        n_singular += not exists
    return n_singular


@reducing_kernel
def gram(features: Floats) -> Floats:
    """The products of every two rows, summed. BLAS would start threads beside Dask's."""
    size = len(features)
    out = np.zeros((size, size))
    for start in range(0, features.shape[1], 1024):
        for p in range(size):
            for q in range(p + 1):
                one, other = features[p, start : start + 1024], features[q, start : start + 1024]
                total = 0.0
                for k in range(len(one)):
                    total += one[k] * other[k]
                out[p, q] += total
                out[q, p] = out[p, q]
    return out
