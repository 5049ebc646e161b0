"""From the whitened optimum back to the user's columns and units."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, count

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
from dask_crossed.mixed.estimators.sandwich import Sandwich, variance_breads
from dask_crossed.mixed.estimators.whitening import Whitening
from dask_crossed.mixed.solvers.symmetric import inverse


def correlated_pairs(term_widths: Sequence[int]) -> Iterator[tuple[int, int]]:
    """The pairs of a group's effects that share a term."""
    for term in slices(term_widths):
        yield from combinations(range(term.start, term.stop), 2)


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with ".1", ".2" and so on after any that repeats an earlier one, as in R."""
    given = list(names)
    taken, found = set(given), dict[str, None]()
    for name in given:
        numbered = (f"{name}.{i}" for i in count(1))
        free = next(x for x in numbered if x not in taken) if name in found else name
        taken.add(free)
        found[free] = None
    return list(found)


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

    def coefficients(
        self, sandwich: Sandwich, parameter_covariance: Floats
    ) -> CoefficientEstimates:
        scaled = self.sigma * self._combinations[:-1]
        identity = np.eye(len(scaled))
        parts = sandwich.coefficient_parts(self._theta, self._leverages)
        return CoefficientEstimates(
            kept=self.fixed.kept[:-1],
            values=-scaled[:, -1],
            root=scaled[:, :-1],
            slopes=np.concatenate([*(sums.slopes for sums in sandwich.groups), identity[None]]),
            parameter_covariance=parameter_covariance,
            parts=parts[[*self.places, -1]],
        )

    def groups(
        self, names: Sequence[GroupNames], nested: Collection[tuple[int, int]]
    ) -> list[GroupEstimates]:
        """In the formula's order."""
        point, parameters = self.point, self.point.parameters
        ranks = parameters.ranks(point.covariance)
        terms = slices(map(len, self.term_widths))
        parents = [self.places.index(outer) for inner, outer in sorted(nested) if inner == 0]
        group_names = distinct(names[k].group for k in self.places)
        return [
            GroupEstimates(
                name=name,
                n_levels=point.equations.n_levels[k],
                effects=distinct(names[k].effects),
                term_widths=list(self.term_widths[k]),
                ranks=ranks[terms[k]],
                covariance=self.sigma**2 * parameters.by_group(point.covariance)[k],
                whitener=self.random[k],
                parents=[] if k else parents,
            )
            for name, k in zip(group_names, self.places, strict=True)
        ]

    @cached_property
    def influences(self) -> Floats:
        """For each group, how the reported variances move with the t of its levels' vectors."""
        breads = variance_breads(self.point.parameters, self._information)
        influences: Floats = self._reported @ breads[:-1]
        return influences

    def variances(self, sandwich: Sandwich) -> VarianceEstimates:
        reported = self._reported @ variance_map(self.point)
        model = 2 * reported @ inverse(self.point.information) @ reported.T
        excess = sandwich.variance_excess(self._information, self._leverages)
        moved = self._reported @ self._knock_on(sandwich)
        robust = model + (moved @ excess @ moved.transpose(0, 2, 1)).sum(axis=0)
        return VarianceEstimates(
            values=reported[:, -1],
            model=model,
            robust=robust,
            freedoms=sandwich.freedoms(self.influences, np.diag(robust)),
        )

    def _knock_on(self, sandwich: Sandwich) -> Floats:
        """For each part, the identity plus how the variances of crossed groups move with its σ².

        No level's scores show that. Where the noise is merely uneven, they do not move. For clicks
        and counts the noise's variance is the slope of the mean, so a variance of effects changes
        by twice the share that σ² does. This takes the root mean square of those two cases.
        """
        maps = np.array([np.eye(len(self._information))] * (len(sandwich.groups) + 1))
        is_crossed = sandwich.crossed[:, self.point.parameters.owners]
        maps[:-1, :-1, -1] = math.sqrt(2) * is_crossed * self._theta
        return maps

    @property
    def _theta(self) -> Floats:
        return self.point.parameters.vector(self.point.covariance)

    @cached_property
    def _information(self) -> Floats:
        """The likelihood's, in the parameters of σ²Γ and in σ², each over σ²."""
        back = np.linalg.inv(variance_map(self.point))
        information: Floats = back.T @ self.point.information @ back
        return information

    @cached_property
    def _leverages(self) -> Floats:
        """tr(ZΓZᵀV⁻¹) / N for each group."""
        point = self.point
        blocks = point.parameters.by_group(point.covariance * point.traces.mean(axis=0))
        return np.array([block.sum() / point.equations.n for block in blocks])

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
        solver="direct" if n_probes is None else "iterative",
        converged=optimum.failure is None,
        singular=any(group.ranks != group.term_widths for group in groups),
        iterations=optimum.iterations,
        passes=passes,
        probes=n_probes or 0,
        monte_carlo_error=monte_carlo_error(optimum.likelihood),
        deviance_error=0.0 if n_probes is None else math.sqrt(scatter + PROBED_STEP**4),
        reason=optimum.failure,
    )
