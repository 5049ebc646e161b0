"""What both kinds of model make of a linear model at its optimum, for the user's columns.

Lists of groups are in the solver's order until they enter the estimates, which have the formula's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_crossed.arrays import Floats, slices
from dask_crossed.mixed.likelihood.deviance import Profile, Score
from dask_crossed.mixed.preparing.reading import ModelRecords
from dask_crossed.mixed.results.estimates import (
    CoefficientEstimates,
    Convergence,
    Estimates,
    GroupEstimates,
    VarianceEstimates,
    correlated_pairs,
)
from dask_crossed.mixed.uncertainty.sandwich import Sandwich
from dask_crossed.mixed.updating.fingerprints import marks_of
from dask_crossed.records.column_estimates import ColumnEstimates
from dask_crossed.report.content import distinct
from dask_crossed.symmetric import inverse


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
        return np.asarray(np.array([block.sum() for block in blocks]) / self.records.coded.n)

    @cached_property
    def reported(self) -> Floats:
        """The `VarianceEstimates.values`, as linear functions of Γ's parameters and of 1."""
        parameters, columns = self.profile.parameters, self.records.columns
        r, places = self.records.counted.random.r, slices(columns.widths)
        variances, covariances, totals = [], [], []
        for k in columns.raw.places:
            basis = parameters.basis[:, parameters.groups[k], parameters.groups[k]]
            given = np.moveaxis(columns.random[k] @ basis @ columns.random[k].T, 0, -1)
            variances += [given[i, i] for i in range(len(given))]
            covariances += [given[pair] for pair in correlated_pairs(columns.raw.term_widths[k])]
            z = r[:, 1:][:, places[k]] @ columns.random[k] / r[0, 0]
            totals.append(np.tensordot(basis, z.T @ z))
        rows = np.array([*variances, np.zeros(len(parameters)), *covariances, *totals])
        rows = np.pad(rows, ((0, 0), (0, 1)))
        rows[len(variances), -1] = 1
        return np.asarray(self.sigma**2 * rows)

    def in_formula_order(self, parts: Floats) -> Floats:
        """The groups' parts, with the records' still last."""
        return np.asarray(parts[[*self.records.columns.raw.places, -1]])

    @cached_property
    def groups(self) -> list[GroupEstimates]:
        """In the formula's order."""
        profile, raw = self.profile, self.records.columns.raw
        ranks = profile.parameters.ranks(profile.covariance)
        terms = slices(map(len, raw.term_widths))
        nested = sorted(self.records.structure.nested)
        parents = [raw.places.index(outer) for inner, outer in nested if inner == 0]
        names = distinct(raw.names[k].group for k in raw.places)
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
            for name, k in zip(names, raw.places, strict=True)
        ]

    def convergence(
        self,
        *,
        deviances: Floats,
        search_error: float,
        iterations: int,
        passes: int,
        probes: int,
        monte_carlo_error: float,
        failure: str | None,
    ) -> Convergence:
        """`search_error` is what stopping short may add to a probed deviance."""
        scatter = deviances.var(ddof=1) / len(deviances) if probes else 0.0
        return Convergence(
            solver="iterative" if probes else "direct",
            converged=failure is None,
            singular=any(group.ranks != group.term_widths for group in self.groups),
            iterations=iterations,
            passes=passes,
            probes=probes,
            monte_carlo_error=monte_carlo_error,
            deviance_error=math.sqrt(scatter + search_error**2) if probes else 0.0,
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
        order = self.records.columns.raw.order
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
            columns=ColumnEstimates.of(
                self.records.counted, survey.covariates, coefficients.kept, coefficients.values
            ),
            incomplete=sorted(survey.tally.incomplete) or None,
            has_counts=True,
            nested=[[order[j], order[k]] for j, k in self.records.structure.nested if j] or None,
            fingerprints=marks_of(survey.files) if survey.files else None,
            information=self._information(),
        )

    def _information(self) -> float | None:
        """The first whitened column has a mean square of 1, and is usually constant."""
        equations = self.profile.equations
        if not (equations.is_scale_known and equations.n_fixed):
            return None
        return float(equations.products.gram[0, 0] / (self.records.counted.n_records or 1))


def variance_estimates(
    values: Floats,
    *,
    jacobian: Floats,
    hessian: Floats,
    excess: Floats,
    sandwich: Sandwich,
    influences: Floats,
    n_deletion: int = 0,
) -> VarianceEstimates:
    """`jacobian` is the values' in the parameters of the `hessian`. `excess` is the sandwich's."""
    model = 2 * jacobian @ inverse(hessian) @ jacobian.T
    freedoms = sandwich.freedoms(influences, np.diag(model + excess), n_deletion)
    return VarianceEstimates(values=values, model=model, robust=model + excess, freedoms=freedoms)
