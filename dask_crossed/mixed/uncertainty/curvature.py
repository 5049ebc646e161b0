"""The covariance of the variance parameters, on which Satterthwaite's degrees of freedom rest.

It is 2H⁻¹, where H is the observed Hessian of the deviance in Γ's parameters and log σ², as in
lmerTest (Kuznetsova, Brockhoff and Christensen, 2017). lmerTest differentiates in Γ's Cholesky
factor, so a singular Γ can only move among the matrices of its own rank. To second order those are

    Γ + D + DΓ⁺D        where D is 0 on the null space of Γ.

With the gradient G, the last term adds 2 tr(G DΓ⁺D) to the curvature along D.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.search import LinearPoint
from dask_crossed.symmetric import inverse

# The least step of the finite differences, as a share of the variance of a level's own estimate.
_STEP = 1e-6
# Each parameter costs one more solve. On many records that shows, and a group with many levels and
# no slope is spared it: its degrees of freedom are too many to matter.
_MANY_RECORDS, _MANY_LEVELS = 50_000, 1000


def parameter_covariance(
    point: LinearPoint, gradient_at: Callable[[Floats], Floats] | None
) -> Floats:
    """2H⁻¹ at the optimum `point`, with 0 for the directions that a singular fit cannot take.

    `gradient_at` gives the exact gradient at another Γ. Without it, or where the search ended at no
    minimum, the average information stands in for the observed Hessian.
    """
    tangents, bending = tangent_space(point.score.parameters, point.theta, point.gradient)
    tangents, bending = block_diag(tangents, 1), block_diag(bending, 0)  # for log σ²
    hessian = tangents.T @ point.joint_information @ tangents + bending
    if gradient_at is not None:
        observed = tangents.T @ _observed_hessian(point, gradient_at) @ tangents + bending
        scales = np.sqrt(abs(np.diag(hessian)))
        if np.linalg.eigvalsh(observed / np.outer(scales, scales))[0] > 0:
            hessian = observed
    return np.asarray(2 * tangents @ inverse(hessian) @ tangents.T)


def _observed_hessian(point: LinearPoint, gradient_at: Callable[[Floats], Floats]) -> Floats:
    """By forward differences of the exact gradient."""
    parameters = point.profile.parameters
    n_levels = np.take(point.profile.equations.n_levels, parameters.owners)
    unit = parameters.by_term(point.score.level_precision, lambda values: values**-0.5)
    # The squares of e_i and of e_i + e_j span the parameters, and keep Γ positive semi-definite.
    ends = parameters.basis.any(axis=1) @ unit * np.sqrt(n_levels)[:, None]
    # Rounding errors in the gradient grow with Γ.
    step = max(_STEP, 3 * np.sqrt(np.finfo(float).eps * point.theta.max()))
    steps = step * ends[:, :, None] * ends[:, None, :]
    directions = parameters.vector(steps)
    profiled = directions @ point.information @ directions.T
    has_slopes = np.bincount(parameters.owners)[parameters.owners] > 1
    measured = has_slopes | (n_levels < _MANY_LEVELS) | (point.profile.equations.n < _MANY_RECORDS)
    for s in np.flatnonzero(measured):
        profiled[s] = directions @ (gradient_at(point.theta + steps[s]) - point.gradient)
        profiled[~measured, s] = profiled[s, ~measured]
    back = np.linalg.inv(directions)
    # The gradient is that of the profiled deviance, so σ² has to be put back.
    with_sigma = np.append(parameters.vector(point.score.squares[-1]), point.profile.freedom)
    hessian: Floats = np.outer(with_sigma, with_sigma) / point.profile.freedom
    hessian[:-1, :-1] += back @ (profiled + profiled.T) @ back.T / 2
    return hessian


def tangent_space(
    parameters: Parameters, covariance: Floats, gradient: Floats
) -> tuple[Floats, Floats]:
    """The directions D as columns, and the curvature that DΓ⁺D adds to them."""
    pseudoinverse, null = np.zeros((2, parameters.size, parameters.size))
    directions = []
    for term, rank in zip(parameters.terms, parameters.ranks(covariance), strict=True):
        values, vectors = np.linalg.eigh(covariance[term, term])
        axes = np.eye(parameters.size)[:, term] @ vectors
        nullity = len(values) - rank
        null += axes[:, :nullity] @ axes[:, :nullity].T
        for j in range(nullity, len(values)):
            pseudoinverse += np.outer(axes[:, j], axes[:, j]) / values[j]
            directions += [
                parameters.vector(np.outer(axes[:, i], axes[:, j])) for i in range(j + 1)
            ]
    tangents = np.reshape(directions, (-1, len(parameters))).T
    bending = 2 * parameters.congruence(null @ parameters.matrix(gradient) @ null, pseudoinverse)
    return tangents, tangents.T @ bending @ tangents
