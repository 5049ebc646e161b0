"""From the whitened optimum to the `Estimates`: close, and go back to the user's columns and units.

Lists of groups are in the solver's order until they enter the estimates, which have the formula's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_crossed.arrays import Floats, slices
from dask_crossed.levels.kept import Levels
from dask_crossed.mixed.likelihood.deviance import Profile, Score, score
from dask_crossed.mixed.likelihood.search import PROBED_STEP, Optimum, Point, Search
from dask_crossed.mixed.records.reading import ModelRecords
from dask_crossed.mixed.results.estimates import (
    CoefficientEstimates,
    Convergence,
    Estimates,
    GroupEstimates,
    VarianceEstimates,
    correlated_pairs,
    distinct,
)
from dask_crossed.mixed.solvers.symmetric import inverse
from dask_crossed.mixed.uncertainty.closing import Closing
from dask_crossed.mixed.uncertainty.curvature import parameter_covariance
from dask_crossed.mixed.uncertainty.sandwich import Sandwich, variance_breads
from dask_crossed.mixed.uncertainty.shard_scores import ResidualScores


def linear_estimates(
    records: ModelRecords, search: Search, optimum: Optimum
) -> tuple[Estimates, Levels]:
    """Those of `lmer`, and its level tables."""
    point, n_probes = optimum.point, search.solver.n_probes
    # These turn the given [X y] into X G_xx^−½ and (y − Xβ) / σ.
    fixed = records.columns.fixed
    combinations = (fixed.matrix @ point.profile.combinations)[fixed.kept]
    fit = Unwhitening(records, point.profile, point.score, sigma=float(1 / combinations[-1, -1]))

    gradient_at = None if n_probes else lambda other: score(search.profile(other)).gradient
    of_parameters = parameter_covariance(point, gradient_at)
    # The sandwich's parameters are those of σ²Γ and σ², each over σ².
    back = np.linalg.inv(point.variance_map)
    information = back.T @ point.information @ back
    influences = fit.reported @ variance_breads(point.profile.parameters, information)[:-1]
    sandwich, levels = Closing(
        records=records,
        coded=records.coded,
        columns=records.columns,
        profile=point.profile,
        sigma=fit.sigma,
        influences=influences,
        residual_scores=ResidualScores.of(point.profile, point.score),
    ).run()

    scaled = fit.sigma * combinations[:-1]
    coefficients = CoefficientEstimates(
        kept=fixed.kept[:-1],
        values=-scaled[:, -1],
        root=scaled[:, :-1],
        slopes=np.concatenate([*(sums.slopes for sums in sandwich.groups), [np.eye(len(scaled))]]),
        parameter_covariance=of_parameters,
        parts=fit.in_formula_order(sandwich.coefficient_parts(fit.theta, fit.leverages)),
    )
    *columns, response = fixed.log_scales()
    shift = 2 * (point.profile.freedom * response + search.reml * sum(columns))
    estimates = fit.estimates(
        deviances=optimum.deviances + shift - records.triangles.log_weights,
        coefficients=coefficients,
        variances=_linear_variances(fit, point, sandwich, information, influences),
        convergence=fit.convergence(
            deviances=optimum.deviances,
            iterations=optimum.iterations,
            passes=search.equations.shards.n_passes,
            probes=n_probes,
            monte_carlo_error=point.monte_carlo_error,
            failure=optimum.failure,
        ),
    )
    return estimates, levels


def _linear_variances(
    fit: "Unwhitening", point: Point, sandwich: Sandwich, information: Floats, influences: Floats
) -> VarianceEstimates:
    reported = fit.reported @ point.variance_map
    model = 2 * reported @ inverse(point.information) @ reported.T
    excess = sandwich.variance_excess(information, fit.leverages)
    moved = fit.reported @ _knock_on(fit, sandwich)
    robust = model + (moved @ excess @ moved.transpose(0, 2, 1)).sum(axis=0)
    freedoms = sandwich.freedoms(influences, np.diag(robust))
    return VarianceEstimates(values=reported[:, -1], model=model, robust=robust, freedoms=freedoms)


def _knock_on(fit: "Unwhitening", sandwich: Sandwich) -> Floats:
    """For each part, the identity plus how the variances of crossed groups move with its σ².

    No level's scores show that. Where the noise is merely uneven, they do not move. For clicks and
    counts the noise's variance is the slope of the mean, so a variance of effects changes by twice
    the share that σ² does. This takes the root mean square of those two cases.
    """
    maps = np.array([np.eye(len(fit.theta) + 1)] * (len(sandwich.groups) + 1))
    is_crossed = sandwich.crossed[:, fit.profile.parameters.owners]
    maps[:-1, :-1, -1] = math.sqrt(2) * is_crossed * fit.theta
    return maps


@dataclass(frozen=True)
class Unwhitening:
    """Gives the figures of a linear model at its optimum for the user's columns."""

    records: ModelRecords
    profile: Profile
    score: Score
    sigma: float

    @property
    def theta(self) -> Floats:
        """Γ's parameters."""
        return self.profile.parameters.vector(self.profile.covariance)

    @cached_property
    def leverages(self) -> Floats:
        """tr(ZΓZᵀV⁻¹) / N for each group."""
        explained = self.profile.covariance * self.score.traces.mean(axis=0)
        blocks = self.profile.parameters.by_group(explained)
        return np.array([block.sum() for block in blocks]) / self.records.coded.n

    @cached_property
    def reported(self) -> Floats:
        """The `VarianceEstimates.values`, as linear functions of Γ's parameters and of 1."""
        parameters, columns = self.profile.parameters, self.records.columns
        mean_weight = float(self.records.triangles.fixed.r[0, 0] ** 2 / self.records.coded.n)
        variances, covariances, totals = [], [], []
        for k in columns.raw.places:
            basis = parameters.basis[:, parameters.groups[k], parameters.groups[k]]
            given = np.moveaxis(columns.random[k] @ basis @ columns.random[k].T, 0, -1)
            variances += [given[i, i] for i in range(len(given))]
            covariances += [given[pair] for pair in correlated_pairs(columns.raw.term_widths[k])]
            totals.append(np.trace(basis, axis1=1, axis2=2) / mean_weight)
        rows = np.array([*variances, np.zeros(len(parameters)), *covariances, *totals])
        rows = np.pad(rows, ((0, 0), (0, 1)))
        rows[len(variances), -1] = 1
        reported: Floats = self.sigma**2 * rows
        return reported

    def in_formula_order(self, parts: Floats) -> Floats:
        """The groups' parts, with the records' still last."""
        return parts.take([*self.records.columns.raw.places, -1], axis=0)

    @cached_property
    def groups(self) -> list[GroupEstimates]:
        """In the formula's order."""
        profile, raw = self.profile, self.records.columns.raw
        ranks = profile.parameters.ranks(profile.covariance)
        terms = slices(map(len, raw.term_widths))
        nested = sorted(self.records.structure.nested)
        parents = [raw.places.index(outer) for inner, outer in nested if inner == 0]
        return [
            GroupEstimates(
                name=name,
                n_levels=profile.equations.n_levels[k],
                effects=distinct(raw.names[k].effects),
                term_widths=raw.term_widths[k],
                ranks=ranks[terms[k]],
                covariance=self.sigma**2 * profile.parameters.by_group(profile.covariance)[k],
                whitener=self.records.columns.random[k],
                parents=[] if k else parents,
            )
            for name, k in zip(
                distinct(raw.names[k].group for k in raw.places), raw.places, strict=True
            )
        ]

    def convergence(
        self,
        *,
        deviances: Floats,
        iterations: int,
        passes: int,
        probes: int,
        monte_carlo_error: float,
        failure: str | None,
    ) -> Convergence:
        scatter = deviances.var(ddof=1) / len(deviances) if probes else 0.0
        return Convergence(
            solver="iterative" if probes else "direct",
            converged=failure is None,
            singular=any(group.ranks != group.term_widths for group in self.groups),
            iterations=iterations,
            passes=passes,
            probes=probes,
            monte_carlo_error=monte_carlo_error,
            deviance_error=math.sqrt(scatter + PROBED_STEP**4) if probes else 0.0,
            reason=failure,
        )

    def estimates(
        self,
        *,
        deviances: Floats,
        coefficients: CoefficientEstimates,
        variances: VarianceEstimates,
        convergence: Convergence,
    ) -> Estimates:
        survey, inputs = self.records.survey, self.records.columns.raw.inputs
        return Estimates(
            formula=inputs.formula.text,
            state=dict(survey.matrices.state),
            weights=inputs.weights,
            reml=self.profile.reml,
            n=survey.n,
            n_dropped=survey.tally.n_dropped,
            checksums=survey.checksums,
            deviances=deviances,
            coefficients=coefficients,
            variances=variances,
            residual=self.sigma**2,
            groups=self.groups,
            convergence=convergence,
        )
