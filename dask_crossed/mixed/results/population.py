"""The expected response of a generalised model's whole population, and its gradient.

For a record with the columns x and z, that is m(η, v) = E f(η + √v ε), where f is the family's
mean, η = xᵀβ, v = Σ zᵀΓz over the groups, and ε is standard normal. Since ∂m/∂v = ½ ∂²m/∂η², all
that is needed are derivatives in η. A gradient is in β, and then in the entries of each Γ and
in the family's φ.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.choices import METHODS
from dask_crossed.errors import check_choice
from dask_crossed.formula.matrix import Matrices
from dask_crossed.mixed.likelihood.families import Categorical, Family, Ordinal
from dask_crossed.mixed.results.estimates import Estimates
from dask_crossed.mixed.results.expectations import averaged
from dask_crossed.questions.regression import Expectation, Points

# The steps of the finite differences: in η, and in the family's parameters.
_STEP = 0.01
_PARAMETER_STEP = 1e-6
# An η this far out, and a mean this large, stand for infinite ones.
_FAR, _HUGE = 1000.0, 1e100


def whitened_columns(estimates: Estimates, matrices: Matrices, k: int, values: Floats) -> Floats:
    """Group k's z, for records with these values of the variables."""
    given = np.hstack([term(values) for term in matrices.random[k]])
    return given @ estimates.groups[k].whitener


class Population:
    """The `Curve` of a generalised model."""

    def __init__(self, estimates: Estimates, matrices: Matrices, family: Family) -> None:
        assert estimates.family
        self.estimates, self.matrices, self.family = estimates, matrices, family
        self.link, self.ratio_name = family.link, family.ratio_name
        self.is_categorical, self.weights = isinstance(family, Categorical), estimates.weights
        self._saved, self.separated = estimates.family, estimates.family.separated
        if self._saved.separation is not None:
            self.separation = self._saved.separation
        else:  # an older model knows only the coefficients, so any use of one of them counts
            errors = np.linalg.norm(estimates.coefficients.root, axis=1)
            self.separation = np.diag(errors)[:, self.separated]

    def squares(self, k: int, values: Floats) -> Floats:
        z = whitened_columns(self.estimates, self.matrices, k, values)
        return np.asarray((z[:, :, None] * z[:, None, :]).reshape(len(z), -1))

    def expected(self, points: Points) -> Expectation:
        family, (x, eta, variances) = self.family, self._linear_parts(points)
        m, first, second = _derivatives(family, eta, variances, 2)
        moved = [averaged(other, other.mean, eta, variances) - m for other in _moved(family)]
        return Expectation(m, _joined(family, first * x.T, second / 2 * points.squares.T, moved))

    def slope(self, points: Points, rates: Points) -> Expectation:
        family, (x, eta, variances) = self.family, self._linear_parts(points)
        x_rate, eta_rate, variance_rate = self._linear_parts(rates)

        def rate(of: Floats, order: int) -> Floats:
            return np.asarray(of[order + 1] * eta_rate + of[order + 2] / 2 * variance_rate)

        m = _derivatives(family, eta, variances, 4)
        by_beta = rate(m, 1) * x.T + m[1] * x_rate.T
        by_gamma = (rate(m, 2) * points.squares.T + m[2] * rates.squares.T) / 2
        moved = [rate(_derivatives(f, eta, variances, 4), 0) - rate(m, 0) for f in _moved(family)]
        return Expectation(rate(m, 0), _joined(family, by_beta, by_gamma, moved))

    def intervals(self, points: Points, errors: Floats, critical: Floats) -> Floats:
        """They are symmetric in η, so that they stay within the response's range."""
        family, (_, eta, variances) = self.family, self._linear_parts(points)
        slopes = np.maximum(_derivatives(family, eta, variances, 2)[1], 1e-300)
        margins = np.minimum(np.where(errors, errors / slopes, np.inf) * critical, _FAR)
        ends = eta - margins, eta + margins
        found = np.array([averaged(family, family.mean, end, variances) for end in ends])
        return np.where(found < _HUGE, found, np.inf)

    def further_variances(self, by_beta: Floats, by_others: Floats, method: str) -> Floats:
        across = by_others @ self.joint_covariance(method)
        return np.asarray((across * np.hstack([2 * by_beta, by_others])).sum(axis=1))

    def joint_covariance(self, method: str) -> Floats:
        """As `FamilyEstimates` lays it out."""
        check_choice("method", method, METHODS)
        return self._saved.robust if method == "robust" else self._saved.model

    def _linear_parts(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """The columns that have coefficients, η and v."""
        coefficients, groups = self.estimates.coefficients, self.estimates.groups
        x = points.x[:, coefficients.kept]
        entries = np.concatenate([group.covariance.ravel() for group in groups])
        return x, x @ coefficients.values + points.offset, points.squares @ entries


def _derivatives(family: Family, eta: Floats, variances: Floats, order: int) -> Floats:
    """The value of m, and its derivatives in η up to an even order, by central differences."""
    steps = np.arange(order + 1.0) - order // 2
    values = averaged(family, lambda x: family.mean(np.add.outer(_STEP * steps, x)), eta, variances)
    taylor = np.cumprod([np.ones(order + 1), *(steps / k for k in range(1, order + 1))], axis=0)
    return np.asarray(np.linalg.inv(taylor.T) @ values / _STEP ** np.arange(order + 1)[:, None])


def _moved(family: Family) -> Iterator[Family]:
    """With each parameter moved in turn. A shape does not change the mean, but thresholds do."""
    for unit in np.eye(len(family.parameters)) if isinstance(family, Ordinal) else ():
        yield replace(family, parameters=family.parameters + _PARAMETER_STEP * unit)


def _joined(family: Family, by_beta: Floats, by_gamma: Floats, moved: list[Floats]) -> Floats:
    still = np.zeros((len(family.parameters), by_beta.shape[1]))
    return np.vstack([by_beta, by_gamma, np.divide(moved, _PARAMETER_STEP) if moved else still]).T
