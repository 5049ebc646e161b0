"""Everything small that a regression with fixed effects learnt, and the errors that follow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.choices import METHODS
from dask_crossed.errors import check_choice
from dask_crossed.formula.matrix import Matrices
from dask_crossed.questions.regression import Coefficients, Regression
from dask_crossed.records.column_estimates import ColumnEstimates

# The columns of a level table. Any null vectors follow.
COUNT, SET, EFFECT = range(3)
# A null vector has entries of about 1, and one below this counts as 0.
NULL_ROUNDING = 1e-4


@dataclass(frozen=True)
class Solving:
    """How the equations were solved.

    Attributes
    ----------
    solver : str
        "iterative".
    converged : bool
        Whether they were solved to full accuracy. If not, `reason` says why.
    iterations : int
        How many steps that took.
    """

    solver: str
    converged: bool
    iterations: int
    reason: str | None


@dataclass(frozen=True)
class FixedDesign:
    """What a model with fixed effects was fitted to.

    Attributes
    ----------
    n, n_dropped, n_singletons : int
        How many records were fitted; left out as incomplete or of weight 0; and left out as alone
        in a level.
    n_levels, clusters : dict
        The number of levels of each group, and of each column that the errors are clustered by.
    n_sets : int
        How many connected sets the levels form. Effects compare only within one.
    aliased : list of str
        The columns that were dropped, since the groups and earlier columns determine them.
    """

    n: int
    n_dropped: int
    n_singletons: int
    n_levels: dict[str, int]
    clusters: dict[str, int]
    n_sets: int
    aliased: list[str]


@dataclass(frozen=True)
class FixedEstimates:
    """A whole fit. Its fields are the saved format's, and groups are in the formula's order.

    Attributes
    ----------
    state, incomplete
        What the formula learnt from the records, and the columns whose gaps made some be dropped.
    n_null_vectors
        0 if the effects are unique once they are normalised.
    meat, is_repaired
        The robust covariance of the whitened coefficients, and whether its negative eigenvalues
        had to be set to 0.
    clusters
        How many there are in each column that it is clustered by.
    effective_clusters
        For each coefficient, how many clusters of equal weight would be as good as those.
    freedoms
        The degrees of freedom by each method.
    variances
        The mean squares of y: in `total`, `within` the groups, and as the `residual`.
    """

    formula: str
    state: dict[str, Any]
    weights: str | None
    n: int
    n_dropped: int
    incomplete: list[str]
    n_singletons: int
    n_levels: list[int]
    n_sets: int
    n_null_vectors: int
    coefficients: Coefficients
    columns: ColumnEstimates
    meat: Floats
    is_repaired: bool
    clusters: dict[str, int]
    effective_clusters: Floats
    freedoms: dict[str, float]
    variances: dict[str, float]
    convergence: Solving


@dataclass(frozen=True)
class FixedRegression(Regression):
    """The estimates as the questions see them."""

    estimates: FixedEstimates
    matrices: Matrices

    @property
    def whole(self) -> Coefficients:
        return self.estimates.coefficients

    @property
    def columns(self) -> ColumnEstimates:
        return self.estimates.columns

    @property
    def aliased(self) -> list[str]:
        """The intercept always is, and goes without saying."""
        return super().aliased[1:]

    def meat(self, method: str) -> Floats:
        check_choice("method", method, METHODS)
        return self.estimates.meat if method == "robust" else np.eye(len(self.estimates.meat))

    def freedoms(self, lines: Floats, method: str) -> Floats:
        check_choice("method", method, METHODS)
        return np.full(len(lines), float(self.estimates.freedoms[method]))

    @property
    def design(self) -> FixedDesign:
        estimates = self.estimates
        return FixedDesign(
            n=estimates.n,
            n_dropped=estimates.n_dropped,
            n_singletons=estimates.n_singletons,
            n_levels=dict(zip(self.group_names, estimates.n_levels, strict=True)),
            clusters=dict(estimates.clusters),
            n_sets=estimates.n_sets,
            aliased=self.aliased,
        )

    @property
    def r_squared(self) -> dict[str, float]:
        total, within, residual = map(
            self.estimates.variances.__getitem__, ("total", "within", "residual")
        )
        return {
            "conditional": 1 - residual / total,
            "within": max(1 - residual / within, 0.0),
        }
