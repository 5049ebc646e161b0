"""From the whitened optimum back to the user's columns and units."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from dask_crossed.arrays import Floats, slices
from dask_crossed.mixed.estimators.estimates import (
    CoefficientEstimates,
    Convergence,
    GroupEstimates,
    VarianceEstimates,
)
from dask_crossed.mixed.estimators.identification import GroupNames
from dask_crossed.mixed.estimators.likelihood import Likelihood
from dask_crossed.mixed.estimators.optimiser import (
    PROBED_STEP,
    Optimum,
    monte_carlo_error,
    variance_map,
)
from dask_crossed.mixed.estimators.sandwich import Sandwich
from dask_crossed.mixed.estimators.whitening import Whitening
from dask_crossed.mixed.solvers.symmetric import inverse


def correlated_pairs(term_widths: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The pairs of a group's effects that share a term."""
    for term in slices(term_widths):
        yield from combinations(range(term.start, term.stop), 2)


@dataclass(frozen=True)
class Unwhitened:
    """A likelihood with what whitened its columns. Lists are in the solver's order.

    Attributes
    ----------
    places
        The solver's number for each of the formula's groups.
    """

    point: Likelihood
    fixed: Whitening
    random: Sequence[Floats]
    term_widths: Sequence[Sequence[int]]
    places: Sequence[int]
    mean_weight: float
    log_weights: float

    @cached_property
    def _combinations(self) -> Floats:
        """The likelihood's, of the given [X y]."""
        return (self.fixed.matrix @ self.point.combinations)[self.fixed.kept]

    @property
    def sigma(self) -> float:
        return float(1 / self._combinations[-1, -1])

    @property
    def deviances(self) -> Floats:
        *columns, response = self.fixed.log_scales()
        shift = 2 * (self.point.freedom * response + self.point.reml * sum(columns))
        deviances: Floats = self.point.deviances + shift - self.log_weights
        return deviances

    def coefficients(self, sandwich: Sandwich) -> CoefficientEstimates:
        point = self.point
        scaled = self.sigma * self._combinations[:-1]
        theta = point.parameters.vector(point.covariance)
        identity = np.eye(len(scaled))
        explained = point.parameters.by_group(point.covariance * point.traces.mean(axis=0))
        shares = np.array([block.sum() for block in explained]) / point.equations.n
        return CoefficientEstimates(
            self.fixed.kept[:-1],
            -scaled[:, -1],
            scaled[:, :-1],
            np.concatenate([*(sums.slopes for sums in sandwich.groups), identity[None]]),
            2 * inverse(point.information),
            sandwich.coefficient_parts(theta, shares)[[*self.places, -1]],
        )

    def groups(
        self, names: Sequence[GroupNames], nested: Collection[tuple[int, int]]
    ) -> list[GroupEstimates]:
        """In the formula's order."""
        point, parameters = self.point, self.point.parameters
        ranks = parameters.ranks(point.covariance)
        terms = slices(map(len, self.term_widths))
        parents = [self.places.index(outer) for inner, outer in sorted(nested) if inner == 0]
        return [
            GroupEstimates(
                names[k].group,
                point.equations.n_levels[k],
                list(names[k].effects),
                list(self.term_widths[k]),
                ranks[terms[k]],
                self.sigma**2 * parameters.by_group(point.covariance)[k],
                self.random[k],
                [] if k else parents,
            )
            for k in self.places
        ]

    @cached_property
    def influence(self) -> Floats:
        """How each reported variance moves with the scores of σ²Γ's parameters and of σ²."""
        jacobian = variance_map(self.point)
        return self._reported @ jacobian @ inverse(self.point.information) @ jacobian.T

    def variances(self, sandwich: Sandwich) -> VarianceEstimates:
        jacobian = variance_map(self.point)
        influence = self.influence
        back = np.linalg.inv(jacobian)
        theta = self.point.parameters.vector(self.point.covariance)
        meat = sandwich.variance_meat(back.T @ self.point.information @ back, theta)
        robust = influence @ meat @ influence.T
        return VarianceEstimates(
            self._reported @ jacobian[:, -1],
            2 * influence @ self._reported.T,
            robust,
            sandwich.freedoms(influence, np.diag(robust)),
        )

    @cached_property
    def _reported(self) -> Floats:
        """The reported variances as linear functions of Γ's parameters and of 1."""
        parameters = self.point.parameters
        variances, covariances, totals = [], [], []
        for k in self.places:
            basis = parameters.basis[:, parameters.groups[k], parameters.groups[k]]
            given = np.moveaxis(self.random[k] @ basis @ self.random[k].T, 0, -1)
            variances += [given[i, i] for i in range(len(given))]
            covariances += [given[pair] for pair in correlated_pairs(self.term_widths[k])]
            totals.append(np.trace(basis, axis1=1, axis2=2) / self.mean_weight)
        lines = np.array([*variances, np.zeros(len(parameters)), *covariances, *totals])
        lines = np.pad(lines, ((0, 0), (0, 1)))
        lines[len(variances), -1] = 1
        reported: Floats = self.sigma**2 * lines
        return reported


def convergence(
    optimum: Optimum, groups: Sequence[GroupEstimates], n_probes: int | None, passes: int
) -> Convergence:
    """How the search went. The direct solver has None for its probes."""
    deviances = optimum.likelihood.deviances
    scatter = deviances.var(ddof=1) / len(deviances) if len(deviances) > 1 else 0.0
    return Convergence(
        "direct" if n_probes is None else "iterative",
        optimum.failure is None,
        any(group.ranks != group.term_widths for group in groups),
        optimum.iterations,
        passes,
        n_probes or 0,
        monte_carlo_error(optimum.likelihood),
        0.0 if n_probes is None else math.sqrt(scatter + PROBED_STEP**4),
        optimum.failure,
    )
