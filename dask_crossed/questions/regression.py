"""A model as the questions see it: a formula, its coefficients, and their covariance.

ξ is the error of the coefficients β in the model's standard errors: β = β̂ + root · ξ, so that the
model's Cov(ξ) is I. A *line* is a row of weights, on the fixed columns or on ξ.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, special

from dask_crossed.arrays import Floats, Ints
from dask_crossed.errors import warn
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.parsing.constraints import Constraints
from dask_crossed.records.column_estimates import ColumnEstimates
from dask_crossed.report.content import distinct

# A variance below this share of the largest is rounding.
_SINGULAR = 1e-10


@dataclass(frozen=True)
class Coefficients:
    """β = `values` + `root` ξ. Its fields are the saved format's.

    Attributes
    ----------
    kept
        Which of the formula's columns these are for. The others were aliased.
    """

    kept: list[int]
    values: Floats
    root: Floats


class WaldTest(NamedTuple):
    """An F statistic, its two degrees of freedom, and its p-value."""

    statistic: float
    n_constraints: int
    df: float
    p_value: float


class Points(NamedTuple):
    """Some records, or how fast they change with a covariate.

    Attributes
    ----------
    x
        All the fixed columns, aliased ones included.
    squares
        On a `Curve`, the entries of zzᵀ for each group's whitened columns.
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


class Curve(Protocol):
    """How a generalised model's expected response follows from η, over the whole population.

    Its gradients are in β, and then in the model's other parameters.

    Attributes
    ----------
    link, ratio_name
        The link's name; and what the exponential of a coefficient is, if anything.
    is_categorical
        Whether the response is one of some categories.
    weights
        The column that says how many records a row stands for.
    separated, separation
        Which coefficients have no finite estimate; and the directions of β without a maximum, each
        of the length of its standard error.
    """

    link: str
    ratio_name: str | None
    is_categorical: bool
    weights: str | None
    separated: list[int]
    separation: Floats

    def squares(self, k: int, values: Floats) -> Floats:
        """Group k's part of `Points.squares`, for records with these values of the variables."""

    def expected(self, points: Points) -> Expectation:
        """The expected response."""

    def slope(self, points: Points, rates: Points) -> Expectation:
        """How fast that changes, where the records change at these rates."""

    def intervals(self, points: Points, errors: Floats, critical: Floats) -> Floats:
        """Both ends for the expected response, given its errors and critical values."""

    def further_variances(self, by_beta: Floats, by_others: Floats, method: str) -> Floats:
        """What the other parameters add to the variance of figures with these gradients."""


class Regression(ABC):
    """Each wing derives from this. A `method` names one of its ways to estimate the errors."""

    matrices: Matrices

    @property
    @abstractmethod
    def whole(self) -> Coefficients:
        """All the coefficients."""

    @property
    @abstractmethod
    def columns(self) -> ColumnEstimates | None:
        """None for a model that was saved without them."""

    @abstractmethod
    def meat(self, method: str) -> Floats:
        """Cov(ξ)."""

    @abstractmethod
    def freedoms(self, lines: Floats, method: str) -> Floats:
        """The degrees of freedom of each line on ξ."""

    def joint_freedom(self, lines: Floats, method: str) -> float:
        """Those of an F test of them all."""
        return float(self.freedoms(lines, method).min())

    @property
    def curve(self) -> Curve | None:
        """None if the expected response is η itself."""
        return None

    @property
    def coefficients(self) -> Coefficients:
        """Those that users see: all but an ordinal model's intercept."""
        return self.whole

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients."""
        return distinct(self.matrices.fixed.names[j] for j in self.coefficients.kept)

    @property
    def terms(self) -> list[str]:
        """The term of each coefficient."""
        return [self.matrices.fixed.terms[j] for j in self.coefficients.kept]

    @property
    def group_names(self) -> list[str]:
        return distinct(group.name for group in self.matrices.formula.groups)

    @property
    def aliased(self) -> list[str]:
        kept = set(self.whole.kept)
        return [name for j, name in enumerate(self.matrices.fixed.names) if j not in kept]

    def coefficient_covariance(self, method: str) -> Floats:
        root = self.coefficients.root
        covariance: Floats = root @ self.meat(method) @ root.T
        return (covariance + covariance.T) / 2

    def coefficient_errors(self, method: str) -> Floats:
        return np.sqrt(np.diag(self.coefficient_covariance(method)))

    def variances_of(self, lines: Floats, method: str) -> Floats:
        """That of each line on ξ."""
        return np.asarray(((lines @ self.meat(method)) * lines).sum(axis=1))

    def wald(self, constraints: Constraints, method: str) -> WaldTest:
        coefficients, count = self.coefficients, len(constraints.values)
        lines = constraints.matrix @ coefficients.root
        basis, triangle = np.linalg.qr(lines.T)
        gaps = constraints.matrix @ coefficients.values - constraints.values
        gaps = linalg.solve_triangular(triangle, gaps, trans="T")
        values, vectors = np.linalg.eigh(basis.T @ self.meat(method) @ basis)
        if values[0] <= _SINGULAR * values[-1]:
            warn(
                f"There are too few clusters to test {count} constraint{'s' * (count > 1)}, so "
                "that test is NaN. Cluster by a column with more levels, or use method='model'."
            )
            return WaldTest(math.nan, count, math.nan, math.nan)
        statistic = float((gaps @ vectors) ** 2 @ (1 / values)) / count
        if math.isinf(freedom := self.joint_freedom(lines, method)):
            p_value = special.chdtrc(count, count * statistic)
        else:
            p_value = special.fdtrc(count, freedom, statistic)
        return WaldTest(statistic, count, freedom, float(p_value))

    def linear(self, points: Points) -> Expectation:
        """η."""
        x = points.x[:, self.whole.kept]
        return Expectation(x @ self.whole.values + points.offset, x)

    def expected(self, points: Points) -> Expectation:
        """The expected response."""
        return self.curve.expected(points) if self.curve else self.linear(points)

    def with_errors(self, found: Expectation, method: str) -> Floats:
        """Three rows: the figures, their errors by the delta method, and the df of those."""
        by_beta, by_others = np.hsplit(found.gradients, [len(self.whole.root)])
        variances = self.variances_of(lines := by_beta @ self.whole.root, method)
        if self.curve and by_others.size:
            variances += self.curve.further_variances(by_beta, by_others, method)
        errors = np.sqrt(np.maximum(variances, 0))
        return np.array([found.values, errors, self.freedoms(lines, method)])
