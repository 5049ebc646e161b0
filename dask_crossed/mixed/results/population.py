"""The expected response of a whole population, and its error by the delta method.

For a record with the columns x and z, that is m(η, v) = E f(η + √v ε), where f is the family's
mean, η = xᵀβ, v = Σ zᵀΓz over the groups, and ε is standard normal. Since ∂m/∂v = ½ ∂²m/∂η², all
that is needed are derivatives in η. A gradient is in β, and then for `glmer` in the entries of each
Γ and in the family's φ.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, Ints
from dask_crossed.mixed.likelihood.families import Family, Ordinal
from dask_crossed.mixed.results.expectations import averaged
from dask_crossed.mixed.results.inference import Inference

# The steps of the finite differences: in η, and in the family's parameters.
_STEP = 0.01
_PARAMETER_STEP = 1e-6


class Points(NamedTuple):
    """Some records, or how fast they change with a covariate.

    Attributes
    ----------
    x
        All the fixed columns, aliased ones included.
    squares
        For `glmer`, the entries of zzᵀ for each group's whitened columns.
    """

    x: Floats
    offset: Floats
    squares: Floats


class Expectation(NamedTuple):
    """A figure for each record, and its gradient: (records, parameters)."""

    values: Floats
    gradients: Floats

    def take(self, at: Ints) -> "Expectation":
        return Expectation(self.values[at], self.gradients[at])

    def less(self, other: "Expectation") -> "Expectation":
        return Expectation(self.values - other.values, self.gradients - other.gradients)


def group_squares(inference: Inference, k: int, values: Floats) -> Floats:
    """Group k's part of `Points.squares`."""
    z = inference.whitened_columns(k, values)
    return np.asarray((z[:, :, None] * z[:, None, :]).reshape(len(z), -1))


def linear_parts(inference: Inference, points: Points) -> tuple[Floats, Floats, Floats]:
    """The columns that have coefficients, η and v."""
    coefficients, groups = inference.estimates.coefficients, inference.estimates.groups
    x = points.x[:, coefficients.kept]
    entries = np.concatenate([group.covariance.ravel() for group in groups])
    variances = points.squares @ entries[: points.squares.shape[1]]
    return x, x @ coefficients.values + points.offset, variances


def expected(inference: Inference, points: Points) -> Expectation:
    """The expected response m."""
    x, eta, variances = linear_parts(inference, points)
    if not (family := inference.family):
        return Expectation(eta, x)
    m, first, second = derivatives(family, eta, variances, 2)
    moved = [averaged(other, other.mean, eta, variances) - m for other in _moved(family)]
    return Expectation(m, _joined(family, first * x.T, second / 2 * points.squares.T, moved))


def expected_slope(inference: Inference, points: Points, rates: Points) -> Expectation:
    """How fast m changes, where the records change at these rates."""
    x_rate, eta_rate, variance_rate = linear_parts(inference, rates)
    if not (family := inference.family):
        return Expectation(eta_rate, x_rate)
    x, eta, variances = linear_parts(inference, points)

    def rate(of: Floats, order: int) -> Floats:
        return np.asarray(of[order + 1] * eta_rate + of[order + 2] / 2 * variance_rate)

    m = derivatives(family, eta, variances, 4)
    by_beta = rate(m, 1) * x.T + m[1] * x_rate.T
    by_gamma = (rate(m, 2) * points.squares.T + m[2] * rates.squares.T) / 2
    moved = [rate(derivatives(f, eta, variances, 4), 0) - rate(m, 0) for f in _moved(family)]
    return Expectation(rate(m, 0), _joined(family, by_beta, by_gamma, moved))


def derivatives(family: Family, eta: Floats, variances: Floats, order: int) -> Floats:
    """The value of m, and its derivatives in η up to an even order, by central differences."""
    steps = np.arange(order + 1.0) - order // 2
    values = averaged(family, partial(_shifted, family, _STEP * steps), eta, variances)
    taylor = np.cumprod([np.ones(order + 1), *(steps / k for k in range(1, order + 1))], axis=0)
    return np.asarray(np.linalg.inv(taylor.T) @ values / _STEP ** np.arange(order + 1)[:, None])


def with_errors(inference: Inference, found: Expectation, method: str) -> Floats:
    """Three rows: the figures, their standard errors, and the degrees of freedom of those."""
    root = inference.estimates.coefficients.root
    by_beta, by_others = np.hsplit(found.gradients, [len(root)])
    variances = inference.variances_of(by_beta @ root, method)
    if by_others.size:
        joint = inference.joint_covariance(method)
        variances += ((by_others @ joint) * np.hstack([2 * by_beta, by_others])).sum(axis=1)
    errors = np.sqrt(np.maximum(variances, 0))
    return np.array([found.values, errors, inference.freedoms(by_beta @ root, method)])


def _shifted(family: Family, shifts: Floats, eta: Floats) -> Floats:
    return family.mean(np.add.outer(shifts, eta))


def _moved(family: Family) -> Iterator[Family]:
    """With each parameter moved in turn. A shape does not change the mean, but thresholds do."""
    for unit in np.eye(len(family.parameters)) if isinstance(family, Ordinal) else ():
        yield replace(family, parameters=family.parameters + _PARAMETER_STEP * unit)


def _joined(family: Family, by_beta: Floats, by_gamma: Floats, moved: list[Floats]) -> Floats:
    still = np.zeros((len(family.parameters), by_beta.shape[1]))
    return np.vstack([by_beta, by_gamma, np.divide(moved, _PARAMETER_STEP) if moved else still]).T
