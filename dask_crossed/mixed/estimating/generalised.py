"""The estimates of a generalised model: close, and unwhiten.

The sandwich is the working model's, with the true Hessian for its bread. It is formed where the
working model's Cov(β | θ) is the identity, and the scores of θ are those with β profiled out.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats
from dask_crossed.levels.kept import Levels
from dask_crossed.mixed.estimating.unwhitening import Unwhitening, variance_estimates
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.generalised import GeneralisedPoint, GeneralisedSearch
from dask_crossed.mixed.likelihood.newton import UNSOLVED, Optimum
from dask_crossed.mixed.likelihood.separation import arbitrary_error
from dask_crossed.mixed.likelihood.working import Totals
from dask_crossed.mixed.preparing.reading import ModelRecords
from dask_crossed.mixed.preparing.reweighting import ResponseSummary
from dask_crossed.mixed.results.estimates import (
    CoefficientEstimates,
    Estimates,
    FamilyEstimates,
    VarianceEstimates,
)
from dask_crossed.mixed.uncertainty.approximation import approximation_errors
from dask_crossed.mixed.uncertainty.closing import Closing
from dask_crossed.mixed.uncertainty.finite_differences import Curvature, measure_curvature
from dask_crossed.mixed.uncertainty.sandwich import Sandwich, variance_breads
from dask_crossed.mixed.uncertainty.shard_scores import FamilyScores
from dask_crossed.symmetric import spectral, square_root

# The relative error of the measured Cov(β | θ).
_NOISE = 0.004


def generalised_estimates(
    records: ModelRecords, search: GeneralisedSearch, optimum: Optimum[GeneralisedPoint]
) -> tuple[Estimates, Levels]:
    """Those of `glmer`, and its level tables."""
    rounds, curvature = search.rounds, measure_curvature(search, optimum)
    renewal, profile, totals, corrections, working, *_ = curvature.final
    assert working is not None
    fit = Unwhitening(records, profile, curvature.score, sigma=1.0)
    errors = _Errors(fit, curvature, renewal.family, rounds.reweigher.summary)

    sandwich, levels = Closing(
        records=records,
        coded=working,
        columns=renewal.working_columns,
        profile=profile,
        sigma=1.0,
        influences=errors.influences,
        record_scores=FamilyScores(renewal.working_columns, errors.has_copies),
        coefficient_jacobian=errors.jacobian,
        effects_jacobian=errors.effects_jacobian,
        coefficient_root=errors.coefficient_root,
    ).run()
    excess = errors.excess(sandwich)

    # The records' part is for the effects that the round began with, so the prior's must be too.
    # To first order in their gap, beforeᵀΓ⁻¹before = (2 before − after)ᵀΓ⁻¹after.
    before, after = renewal.about.effects[:, -1], curvature.final.solution.effects[:, -1]
    prior = (2 * before - after) @ (profile.system.sums @ profile.combinations[:, -1])
    deviances = totals.deviance + corrections.deviance + prior + profile.system.log_determinants()
    estimates = fit.estimates(
        deviances=deviances,
        coefficients=errors.coefficients(sandwich, excess),
        variances=errors.variances(sandwich, excess),
        convergence=fit.convergence(
            deviances=deviances,
            # It is not squared, as the deviance is not quite flat at the fixed point.
            search_error=search.tolerances.probed_step,
            iterations=optimum.iterations,
            passes=rounds.reweigher.n_passes,
            probes=rounds.solver.n_probes,
            monte_carlo_error=search.monte_carlo_error(optimum.point, curvature.hessian),
            failure=optimum.failure or (None if profile.system.converged else UNSOLVED),
        ),
    )
    family = errors.family_estimates(renewal.name, totals, excess)
    whole_error = math.hypot(estimates.convergence.deviance_error, family.deviance_error or 0)
    convergence = replace(estimates.convergence, deviance_error=whole_error)
    residual = errors.latent_variance
    return replace(estimates, residual=residual, family=family, convergence=convergence), levels


@dataclass(frozen=True)
class _Errors:
    """Joins the curvature and the sandwich. ξ is β in the working model's standard errors."""

    fit: Unwhitening
    curvature: Curvature
    family: Family
    summary: ResponseSummary

    @cached_property
    def _root(self) -> Floats:
        """Turns ξ into the whitened β."""
        p = self.fit.profile.equations.n_fixed
        return self.fit.profile.combinations[:p, :p]

    @cached_property
    def _whitener(self) -> Floats:
        """Turns the whitened β into the user's."""
        fixed = self.fit.records.columns.fixed
        return fixed.matrix.take(fixed.kept, axis=0)

    @cached_property
    def jacobian(self) -> Floats:
        """∂ξ / ∂θ."""
        return np.asarray(np.linalg.solve(self._root, self.curvature.jacobian))

    @cached_property
    def _conditional(self) -> Floats:
        """Cov(ξ | θ), which is near the identity."""
        half = np.linalg.solve(self._root, self.curvature.conditional)
        return np.asarray(np.linalg.solve(self._root, half.T))

    @cached_property
    def coefficient_root(self) -> Floats:
        """The symmetric root of Cov(ξ)."""
        through_theta = self.jacobian @ self.curvature.covariance @ self.jacobian.T
        return square_root(self._conditional + through_theta)

    @property
    def effects_jacobian(self) -> Floats:
        """The `ShardScorer`'s. A score ψ allows already for how the effects move with β."""
        profile, curvature = self.fit.profile, self.curvature
        with_beta = profile.system.effects[:, : len(self._root)] @ curvature.jacobian
        moves = curvature.effects_jacobian + with_beta
        return moves.take(np.flatnonzero(profile.parameters.owners == 0), axis=1)

    @property
    def has_copies(self) -> bool:
        return self.family.has_copies(self.summary)

    @property
    def _leverages(self) -> Floats:
        """A record's copies share its leverage."""
        n = self.fit.records.coded.n
        return self.fit.leverages * (n / max(self.summary.weight, n) if self.has_copies else 1)

    @property
    def latent_variance(self) -> float:
        return self.family.latent_variance(self.summary.mean)

    @cached_property
    def _reported(self) -> Floats:
        """How the `VarianceEstimates.values` move with θ. The residual is the latent noise."""
        family, step, moves = self.family, 1e-6, []
        for unit in np.eye(len(family.parameters)):
            moved = replace(family, parameters=family.parameters + step * unit)
            moves.append((moved.latent_variance(self.summary.mean) - self.latent_variance) / step)
        return np.hstack([self.fit.reported[:, :-1], np.outer(self.fit.reported[:, -1], moves)])

    @cached_property
    def influences(self) -> Floats:
        breads = variance_breads(self.fit.profile.parameters, self.curvature.hessian)
        return self._reported @ breads[:-1]

    def excess(self, sandwich: Sandwich) -> Floats:
        """What each part of the sandwich adds to Cov(θ)."""
        hessian, parameters = self.curvature.hessian, self.fit.profile.parameters
        # The working model's expectation of the meat is that of Gaussian scores, and not the true.
        owned = (np.flatnonzero(parameters.owners == k) for k in range(len(sandwich.groups)))
        groups = [
            sums._replace(expected=2 * hessian[np.ix_(own, own)])
            for sums, own in zip(sandwich.groups, owned, strict=True)
        ]
        breads = variance_breads(parameters, hessian)
        return replace(sandwich, groups=groups).variance_excess(hessian, breads, self._leverages)

    def _feasible(self, excess: Floats) -> Floats:
        """Without the directions that a singular fit cannot take, and so cannot move β along."""
        projection = self.curvature.covariance @ self.curvature.hessian / 2
        return np.asarray(projection @ excess @ projection.T)

    def variances(self, sandwich: Sandwich, excess: Floats) -> VarianceEstimates:
        return variance_estimates(
            self.fit.reported @ np.append(self.fit.theta, self.latent_variance),
            jacobian=self._reported,
            hessian=self.curvature.hessian,
            excess=self._reported @ excess.sum(axis=0) @ self._reported.T,
            sandwich=sandwich,
            influences=self.influences,
        )

    def coefficients(self, sandwich: Sandwich, excess: Floats) -> CoefficientEstimates:
        fit, jacobian, covariance = self.fit, self.jacobian, self.curvature.covariance
        # The finite differences' noise is kept out of the bread, where it would mix errors that
        # can be thousands of times apart.
        bread = spectral(self._conditional, lambda x: np.sqrt(x - np.clip(x - 1, -_NOISE, _NOISE)))
        parts = bread @ sandwich.coefficient_parts(fit.theta, self._leverages) @ bread
        parts += jacobian @ self._feasible(excess) @ jacobian.T
        parts[-1] += jacobian @ covariance @ jacobian.T + self._conditional - bread @ bread
        back, m = np.linalg.inv(self.coefficient_root), len(fit.theta)
        return CoefficientEstimates(
            kept=fit.records.columns.fixed.kept,
            values=self._whitener @ self.curvature.final.solution.coefficients,
            root=self._whitener @ self._root @ self.coefficient_root,
            slopes=back @ np.concatenate([sums.slopes for sums in sandwich.groups]) @ back,
            parameter_covariance=covariance[:m, :m],
            parts=fit.in_formula_order(back @ parts @ back),
        )

    def family_estimates(
        self, approximation: str, totals: Totals, excess: Floats
    ) -> FamilyEstimates:
        fit, curvature, n = self.fit, self.curvature, self.fit.records.coded.n
        total, of_records, of_copies = totals.pearson
        count, of_squares = (self.summary.weight, of_copies) if self.has_copies else (n, of_records)
        freedom = max(count - n * fit.leverages.sum() - len(self._root), 1.0)
        left = approximation_errors(curvature.final, fit.records.structure.nested)
        return FamilyEstimates(
            name=self.family.name,
            link=self.family.link,
            approximation=approximation,
            parameters=self.family.parameters,
            model=self._joint(curvature.covariance),
            robust=self._joint(curvature.covariance + self._feasible(excess).sum(axis=0)),
            is_categorical=self.family.is_categorical(self.summary),
            dispersion=float(total / freedom),
            dispersion_error=float(np.sqrt(max(of_squares - total**2 / count, 0)) / freedom),
            level_variances=self._level_variances(),
            separated=(separated := self._separated()),
            separation=self._separation() if separated else None,
            n_records=count if count != n else None,
            variance_errors=[left.variances[k] for k in fit.records.columns.raw.places],
            deviance_error=left.deviance,
        )

    def _joint(self, covariance: Floats) -> Floats:
        """The `FamilyEstimates.model` for this Cov(θ)."""
        parameters = self.fit.profile.parameters
        groups = (parameters.groups[k] for k in self.fit.records.columns.raw.places)
        entries = np.hstack(
            [parameters.basis[:, g, g].reshape(len(parameters), -1) for g in groups]
        )
        own = block_diag(entries.T, np.eye(len(self.family.parameters)))
        moves = np.vstack([self._whitener @ self.curvature.jacobian, own])
        return np.asarray(own @ covariance @ moves.T)

    def _level_variances(self) -> list[float]:
        profile = self.fit.profile
        explained = profile.covariance @ self.fit.score.traces.mean(axis=0) @ profile.covariance
        blocks = (profile.parameters.by_group(matrix) for matrix in (profile.covariance, explained))
        groups = zip(*blocks, profile.equations.n_levels, strict=True)
        means = [float(np.trace(prior - taken / count)) for prior, taken, count in groups]
        return [means[k] for k in self.fit.records.columns.raw.places]

    def _separation(self) -> Floats:
        """The separated directions in the user's columns, each as long as its standard error."""
        directions, beta = self.curvature.separated, self.curvature.final.solution.coefficients
        added = arbitrary_error(directions, beta) / np.linalg.norm(directions, axis=0)
        return np.asarray(self._whitener @ directions * np.hypot(1, added))

    def _separated(self) -> list[int]:
        """The coefficients that owe most of their variance to the directions of separation."""
        along = ((self._whitener @ self.curvature.separated) ** 2).sum(axis=1)
        whole = ((self._whitener @ self._root) ** 2).sum(axis=1)
        return np.flatnonzero(along > whole / 2).tolist()
