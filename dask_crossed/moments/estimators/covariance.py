"""The covariance of θ̂, the three estimated variances, in two ways.

The paper's formulas (Gao and Owen, section 4.2) are worked in exact arithmetic, with fourth
moments from the W statistics (section 4.2.4). The two-way jackknife is worked from the power sums
of its *leave-outs*: how far θ̂ moves when one row, one column or one cell is left out.

`squares` stands for σ⁴(κ + 2), the variance of a squared effect.
"""

import math
from fractions import Fraction

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.moments.estimators.moments import (
    Exact,
    exact,
    inverse_moment_matrix,
    mean_weights,
    moment_matrix,
)
from dask_crossed.moments.sums import FirstPass, LeaveOuts, SecondPass


def square_variances(first: FirstPass, second: SecondPass, variances: Exact) -> Exact:
    """μ₄ − σ⁴ = σ⁴(κ + 2) for each component, as solved; unlike κ it exists where σ² is 0."""
    n, matrix = first.total.n, moment_matrix(first)
    w_e = n * Fraction(second.fourth) + 3 * Fraction(first.total.sum_squares) ** 2
    w = exact([*(side.fourth for side in second.degrees), w_e])
    a, b, e = variances
    # E(W) = M (μ₄ + these), and W_e has a term more for pairs that share neither level.
    known = 3 * variances**2 + 12 * e * exact([a, b, 0])
    w[2] -= 12 * a * b * (matrix[2, 0] + matrix[2, 1] - matrix[2, 2])
    return np.asarray(inverse_moment_matrix(first) @ w - known - variances**2)


def kurtoses(of_squares: Exact, variances: Exact) -> list[float]:
    """Excess kurtoses; NaN for a component without variance."""
    return [
        float(square / variance**2 - 2) if variance else math.nan
        for square, variance in zip(of_squares, variances, strict=True)
    ]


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
    return np.asarray(inverse @ u_covariance(first, second, variances, squares) @ inverse.T)


def asymptotic(first: FirstPass, squares: Exact) -> Exact:
    """The limit as δ goes to 0, by Theorem 4.2."""
    return np.diag(squares * exact(mean_weights(first)))


def check_jackknife(second: SecondPass, names: tuple[str, ...]) -> None:
    """Say why the jackknife does not exist, if it does not."""
    units = (f"a level of {names[0]!r}", f"a level of {names[1]!r}", "a single cell")
    sums = (*(side.leave_outs for side in second.degrees), second.cells)
    for unit, leave_outs in zip(units, sums, strict=True):
        if leave_outs.n_singular:
            raise CrossedError(
                f"The jackknife has no standard errors here: leaving out {unit} makes the "
                "variances unidentified. It needs more levels that recur; without repeated "
                "cells, method='plugin' still applies."
            )


def jackknife(second: SecondPass) -> Floats:
    """V_row + V_col − V_cell, made no smaller than either one-way variance, and valid."""
    rows, cols = (_unit_covariance(side.leave_outs) for side in second.degrees)
    both = rows + cols - _unit_covariance(second.cells)
    diagonal = np.max([np.diag(both), np.diag(rows), np.diag(cols), np.zeros(3)], axis=0)
    errors = np.sqrt(diagonal)
    outer = np.outer(errors, errors)
    correlation = np.divide(both, outer, out=np.zeros((3, 3)), where=outer > 0)
    np.fill_diagonal(correlation, 1.0)
    # Clipping the covariance itself would inflate a small component beside a large one.
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < 0:
        correlation = (vectors * np.maximum(values, 0)) @ vectors.T
        correlation /= np.sqrt(np.outer(np.diag(correlation), np.diag(correlation)))
    return np.asarray((correlation + correlation.T) / 2 * outer * second.scale**2)


def jackknife_freedom(second: SecondPass, direction: Floats, variance: float) -> float:
    """Satterthwaite's degrees of freedom for the `variance` of direction · θ̂."""
    size = float(np.abs(direction).max()) or 1.0
    direction = direction / size
    variance = variance / (size * second.scale) ** 2
    scatter = most = 0.0
    for leave_outs in (side.leave_outs for side in second.degrees):
        count = leave_outs.moments[0, 0]
        unit = direction @ _unit_covariance(leave_outs) @ direction
        scatter += _fourth_powers(leave_outs, direction) - unit**2 / count
        most += count
    return float(np.clip(2 * variance**2 / scatter, 1, most)) if scatter > 0 else most


def _unit_covariance(leave_outs: LeaveOuts) -> Floats:
    count, sums = leave_outs.moments[0, 0], leave_outs.moments[0, 1:4]
    centred = leave_outs.moments[1:4, 1:4] - np.outer(sums, sums) / count
    return np.asarray((count - 1) / count * centred)


def _fourth_powers(leave_outs: LeaveOuts, direction: Floats) -> float:
    """Σ (x − x̄)⁴ for x = direction · d. The square (x − x̄)² is linear in the features."""
    moments = leave_outs.moments
    mean = direction @ moments[0, 1:4] / moments[0, 0]
    products = np.outer(direction, direction) * (2 - np.eye(3))
    square = np.concatenate([[mean**2], -2 * mean * direction, products[np.triu_indices(3)]])
    return float(square @ moments @ square)
