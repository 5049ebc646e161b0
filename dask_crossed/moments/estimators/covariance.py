"""The paper's covariances of θ̂ (Gao and Owen, section 4.2), in exact arithmetic.

`squares` stands for σ⁴(κ + 2), the variance of a squared effect.
"""

from fractions import Fraction

import numpy as np

from dask_crossed.moments.estimators.moments import (
    Exact,
    exact,
    inverse_moment_matrix,
    mean_weights,
)
from dask_crossed.moments.sums import FirstPass, SecondPass


def u_covariance(first: FirstPass, second: SecondPass, variances: Exact, squares: Exact) -> Exact:
    """Var(U) by Theorem 4.1, with the upper bounds of section 4.2.2 for Var(U_a) and Var(U_b)."""
    n, e, e_square = first.total.n, variances[2], squares[2]
    size_squares = [margin.power_sum(2) for margin in first.margins]
    cov = exact(np.zeros((3, 3)))
    both = n - sum(margin.n_levels for margin in first.margins) + Fraction(second.inverse_product)
    cov[0, 1] = cov[1, 0] = e_square * both
    crossed = n**3 - 2 * n * second.product + size_squares[0] * size_squares[1]
    cov[2, 2] = (
        2 * e**2 * n * (n - 1)
        + e_square * n * (n - 1) ** 2
        + 4 * variances[0] * variances[1] * crossed
    )
    for own, other in ((0, 1), (1, 0)):
        margin, degrees = first.margins[own], second.degrees[own]
        ratio, square_ratio = Fraction(degrees.ratio), Fraction(degrees.square_ratio)
        levels = margin.n_levels
        reciprocals = Fraction(margin.reciprocals)
        v = variances[other]
        v_square = squares[other]
        freedom = n - levels
        cov[own, own] = (
            v_square * (size_squares[other] - ratio)
            + 2 * v**2 * ratio
            + 4 * v * e * freedom
            + e_square * (n - 2 * levels + reciprocals)
            + 2 * e**2 * (levels - reciprocals)
        )
        cubes, fourths = (first.margins[other].power_sum(power) for power in (3, 4))
        cov[own, 2] = cov[2, own] = (
            2 * v**2 * (Fraction(degrees.degree_squares) - square_ratio)
            + v_square * (n * (size_squares[other] - ratio) - cubes + square_ratio)
            + (2 * e**2 + e_square * (n - 1) + 4 * v * e * n) * freedom
        )
        cov[2, 2] += (
            2 * v**2 * (size_squares[other] ** 2 - fourths)
            + v_square * (n**2 * size_squares[other] - 2 * n * cubes + fourths)
            + 4 * v * e * n * (n**2 - size_squares[other])
        )
    return cov


def plugin(first: FirstPass, second: SecondPass, variances: Exact, squares: Exact) -> Exact:
    """The conservative estimate M⁻¹ Var(U) M⁻ᵀ."""
    inverse = inverse_moment_matrix(first)
    cov: Exact = inverse @ u_covariance(first, second, variances, squares) @ inverse.T
    return cov


def asymptotic(first: FirstPass, squares: Exact) -> Exact:
    """The limit as δ goes to 0, by Theorem 4.2."""
    return np.diag(squares * exact(mean_weights(first)))
