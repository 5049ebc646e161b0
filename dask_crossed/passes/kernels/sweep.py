"""Pass 2: fourth moments, degree sums, and how θ̂ moves when a cell or a level is left out."""

from typing import Any, NamedTuple

import numpy as np

from dask_crossed.jit import AHEAD, Codes, Floats, inline, kernel, prefetch, reducing_kernel
from dask_crossed.sums import CELL_SQUARES, COUNT, MEAN, SUM_SQUARES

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


@inline
def _without_cell(size: Any, cell_squares: Any, n: Any, gap: Any, sum_squares: Any) -> Any:
    """What a factor loses with one cell of `n` records, `gap` from the mean of its level."""
    survives = size > n
    per_rest = 1 / (size - n) if survives else 0.0
    spread = n - cell_squares / size + (cell_squares - n * n) * per_rest if survives else 0.0
    within = sum_squares + n * size * per_rest * gap * gap
    return Factor(0.0 if survives else 1.0, spread, n * (2 * size - n), within, 0.0)


@inline
def _credit(sums: Floats, level: Any, degree: Any, lost: Any) -> None:
    sums[level, DEGREE] += degree
    sums[level, LOST_LEVELS] += lost.levels
    sums[level, LOST_SPREAD] += lost.spread
    sums[level, LOST_WITHIN] += lost.within


@kernel
def sweep(
    fit: Fitted,
    tables: tuple[Floats, Floats],
    codes: tuple[Codes, Codes],
    values: Floats,
    origin: float,
    counts: Floats | None,
    sum_squares: Floats | None,
    level_sums: tuple[Floats, Floats],
    shifts: Floats,
) -> Floats:
    """Add a batch to `level_sums`, write its cells' leave-outs to `shifts`, return its scalars."""
    scalars = np.zeros(N_SCALARS)
    (rows, cols), (row_sums, col_sums), last = tables, level_sums, len(values) - 1
    for k in range(len(values)):
        for side in range(2):
            prefetch(tables[side], codes[side][min(k + AHEAD, last)])
            prefetch(level_sums[side], codes[side][min(k + AHEAD, last)])
        i, j, y = np.uint64(codes[0][k]), np.uint64(codes[1][k]), values[k] - origin
        n = 1.0 if counts is None else counts[k]
        within = 0.0 if sum_squares is None else sum_squares[k]
        n_i, n_j = rows[i, COUNT], cols[j, COUNT]
        gap_i, gap_j = y - rows[i, MEAN], y - cols[j, MEAN]
        row_loss = _without_cell(n_i, rows[i, CELL_SQUARES], n, gap_i, within)
        col_loss = _without_cell(n_j, cols[j, CELL_SQUARES], n, gap_j, within)
        _credit(row_sums, i, n * n_j, col_loss)
        _credit(col_sums, j, n * n_i, row_loss)
        d_a, d_b, d_e, exists = _shift(fit, n, y, within, row_loss, col_loss)
        shifts[0, k], shifts[1, k], shifts[2, k] = d_a, d_b, d_e
        inverse = n / (n_i * n_j)
        scalars[FOURTH] += gap_i**4
        scalars[FOURTH + 1] += gap_j**4
        scalars[SQUARE_RATIO] += inverse * n_j**3
        scalars[SQUARE_RATIO + 1] += inverse * n_i**3
        scalars[TOTAL_FOURTH] += (y - fit.mean) ** 4
        scalars[INVERSE_PRODUCT] += inverse
        scalars[N_SINGULAR] += not exists
    return scalars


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
