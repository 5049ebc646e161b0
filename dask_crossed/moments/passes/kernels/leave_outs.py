"""How θ̂ moves when some records are left out, from the amounts that its sums lose."""

from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.engine.jit import inline, kernel, reducing_kernel
from dask_crossed.levels.kernels.sums import CELL_SQUARES, COUNT, MEAN, SUM_SQUARES

# What pass 2 sums for each level: T, then what the other factor loses along with the level,
# and last the Σrs of `Sorting`.
DEGREE, LOST_LEVELS, LOST_SPREAD, LOST_WITHIN, PRODUCTS = range(5)
N_LEVEL_SUMS = 5


class FactorTerms(NamedTuple):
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
    own: FactorTerms
    other: FactorTerms


@inline
def _equation(
    n: float,
    dn: float,
    factor: FactorTerms,
    lost: FactorTerms,
    other_variance: float,
    residual: float,
) -> tuple[float, float, float, float]:
    """One factor's entries of M after the loss, and how far θ̂ then misses its equation."""
    spread = factor.spread - lost.spread
    spread = spread if spread > 0.5 else 0.0  # it is 0 or at least 1; the rest is rounding
    freedom = (n - dn) - (factor.levels - lost.levels)
    pairs = (n - dn) * (n - dn) - (factor.size_squares - lost.size_squares)
    miss = lost.spread * other_variance + (dn - lost.levels) * residual - lost.within
    return spread, freedom, pairs, miss


@inline
def shift(
    fit: Fitted, dn: float, mean: float, sum_squares: float, own: FactorTerms, other: FactorTerms
) -> tuple[float, float, float, bool]:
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


@kernel
def level_shifts(fit: Fitted, table: Floats, sums: Floats, shifts: Floats) -> int:
    """Write the leave-outs of the levels of `fit.own` to `shifts`; count the missing ones."""
    n_singular = 0
    for i in range(len(table)):
        size, cell_squares, within = table[i, COUNT], table[i, CELL_SQUARES], table[i, SUM_SQUARES]
        own = FactorTerms(1.0, size - cell_squares / size, size * size, within, 0.0)
        other = FactorTerms(
            sums[i, LOST_LEVELS],
            sums[i, LOST_SPREAD],
            2 * sums[i, DEGREE] - cell_squares,
            sums[i, LOST_WITHIN],
            0.0,
        )
        d_own, d_other, d_e, exists = shift(fit, size, table[i, MEAN], within, own, other)
        shifts[0, i], shifts[1, i], shifts[2, i] = d_own, d_other, d_e
        n_singular += not exists
    return n_singular


@reducing_kernel
def add_products(flat: Floats, stride: int, size: int, out: Floats) -> None:
    """Add to `out` the products of every two vectors, `size` long and `stride` apart, of `flat`.

    BLAS would start threads beside Dask's.
    """
    for p in range(len(out)):
        for q in range(p + 1):
            total = 0.0
            for k in range(size):
                total += flat[np.uint64(p * stride + k)] * flat[np.uint64(q * stride + k)]
            out[q, p] = out[p, q] = out[p, q] + total
