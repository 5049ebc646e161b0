"""Fourth moments from the W statistics (Gao and Owen, section 4.2.4)."""

import math
from fractions import Fraction

from dask_crossed.moments.estimators.moments import (
    Exact,
    exact,
    inverse_moment_matrix,
    moment_matrix,
)
from dask_crossed.moments.sums import FirstPass, SecondPass


def square_variances(first: FirstPass, second: SecondPass, variances: Exact) -> Exact:
    """μ₄ − σ⁴ = σ⁴(κ + 2) for each component, as solved; unlike κ it exists where σ² is 0."""
    n, matrix = first.total.n, moment_matrix(first)
    w_e = n * Fraction(second.fourth) + 3 * Fraction(first.total.sum_squares) ** 2
    w = exact([*(side.fourth for side in second.degrees), w_e])
    a, b, e = variances
    # E(W) = M (μ₄ + these), and W_e has a term more for pairs that share neither level.
    known = 3 * variances**2 + 12 * e * exact([a, b, 0])
    w[2] -= 12 * a * b * (matrix[2, 0] + matrix[2, 1] - matrix[2, 2])
    result: Exact = inverse_moment_matrix(first) @ w - known - variances**2
    return result


def kurtoses(of_squares: Exact, variances: Exact) -> list[float]:
    """Excess kurtoses; NaN for a component without variance."""
    return [
        float(square / variance**2 - 2) if variance else math.nan
        for square, variance in zip(of_squares, variances, strict=True)
    ]
