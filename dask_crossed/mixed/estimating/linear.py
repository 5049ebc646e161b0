"""The estimates of a linear model: close, and unwhiten."""

from dataclasses import replace

import numpy as np

from dask_crossed.levels.kept import Levels
from dask_crossed.mixed.checks.confounding import measure_confounding
from dask_crossed.mixed.checks.sorting import crossed_groups, measure_sorting
from dask_crossed.mixed.estimating.unwhitening import Unwhitening, variance_estimates
from dask_crossed.mixed.likelihood.deviance import deviances, score
from dask_crossed.mixed.likelihood.newton import UNSOLVED, Optimum
from dask_crossed.mixed.likelihood.search import LinearPoint, Search
from dask_crossed.mixed.preparing.reading import ModelRecords
from dask_crossed.mixed.results.estimates import CoefficientEstimates, Estimates
from dask_crossed.mixed.uncertainty.closing import Closing
from dask_crossed.mixed.uncertainty.curvature import parameter_covariance
from dask_crossed.mixed.uncertainty.deletion import Deletion
from dask_crossed.mixed.uncertainty.sandwich import crossing


def linear_estimates(
    records: ModelRecords, search: Search, optimum: Optimum[LinearPoint]
) -> tuple[Estimates, Levels]:
    """Those of `lmer`, and its level tables."""
    point, n_probes = optimum.point, search.solver.n_probes
    by_probe = deviances(point.profile)
    is_solved = point.is_solved and point.profile.system.converged  # as that may take a solve
    # These turn the given [X y] into X G_xx^−½ and (y − Xβ) / σ. So the last column's weight on y
    # is 1 / σ, and those on X are −β / σ.
    fixed = records.columns.fixed
    combinations = (fixed.matrix @ point.profile.combinations)[fixed.kept]
    fit = Unwhitening(records, point.profile, point.score, sigma=float(1 / combinations[-1, -1]))

    gradient_at = None if n_probes else lambda other: score(search.profile(other)).gradient
    of_parameters = parameter_covariance(point, gradient_at)
    # The sandwich's parameters are those of σ²Γ and σ², each over σ².
    back = np.linalg.inv(point.variance_map)
    information = back.T @ point.joint_information @ back
    crossed = crossing(len(point.profile.parameters.groups), records.structure.nested)
    deletion = Deletion(point.profile, information, crossed)
    reported = fit.reported @ deletion.jacobian
    influences = reported @ deletion.breads[:-1]
    sandwich, levels = Closing(
        records=records,
        coded=records.coded,
        columns=records.columns,
        profile=point.profile,
        sigma=fit.sigma,
        influences=influences,
        record_scores=deletion.record_scores(point.score),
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
    jacobian = fit.reported @ point.variance_map
    excess = sandwich.variance_excess(information, deletion.breads, fit.leverages).sum(axis=0)
    variances = variance_estimates(
        jacobian[:, -1],
        jacobian=jacobian,
        hessian=point.joint_information,
        excess=reported @ excess @ reported.T,
        sandwich=sandwich,
        influences=influences,
        n_deletion=len(deletion.places),
    )
    *columns, response = fixed.log_scales()
    # Whitening scaled the columns, which the user's deviance must not show.
    log_jacobian = 2 * (point.profile.freedom * response + search.reml * sum(columns))
    estimates = fit.estimates(
        deviances=by_probe + log_jacobian - records.triangles.log_weights,
        coefficients=coefficients,
        variances=variances,
        convergence=fit.convergence(
            deviances=by_probe,
            search_error=search.tolerances.probed_step**2,
            iterations=optimum.iterations,
            passes=search.equations.shards.n_passes,
            probes=n_probes,
            monte_carlo_error=search.monte_carlo_error(point, optimum.hessian),
            failure=optimum.failure or (None if is_solved else UNSOLVED),
        ),
    )
    is_binary = not (records.triangles.n_not_binary or records.survey.matrices.formula.offsets)
    confounding = measure_confounding(records, point.profile, coefficients)
    estimates = replace(estimates, is_binary=is_binary or None, confounding=confounding or None)
    if groups := crossed_groups(records):
        first, second, *further = (records.columns.raw.order[k] for k in groups)
        sorting = measure_sorting(records, point.profile, groups[1])
        places = [*sorted([first, second]), *further]
        estimates = replace(estimates, sorting=sorting, sorting_groups=places)
    return estimates, levels
