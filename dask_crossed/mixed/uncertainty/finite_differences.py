"""The curvature of a generalised model's deviance, by finite differences of its gradient.

The working model's information is not the true one, as it takes the sites for fixed. So each
parameter of θ is moved in turn, and the rounds settle there. That gives the Hessian H of the
deviance with β profiled out, and J = ∂β / ∂θ. Then

    Cov(θ) = 2H⁻¹        Cov(β) = Cov(β | θ) + J Cov(θ) Jᵀ
"""

from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood import newton
from dask_crossed.mixed.likelihood.deviance import Score
from dask_crossed.mixed.likelihood.generalised import (
    GeneralisedPoint,
    GeneralisedSearch,
    error_ratio,
)
from dask_crossed.mixed.likelihood.newton import Optimum
from dask_crossed.mixed.likelihood.rounds import Round, Rounds
from dask_crossed.mixed.likelihood.separation import arbitrary_error, separated_directions
from dask_crossed.mixed.uncertainty.curvature import tangent_space
from dask_crossed.symmetric import inverse

# A step is this share of its parameter, but between these numbers of standard errors,
_RELATIVE_STEP, _STEP_SIZES = 0.005, (0.01, 1.0)
# and never more than this share of the parameter plus 1.
_LARGEST_STEP = 0.05
# The rounds settle to this share of a step, or on small data to a finer one.
_SETTLED_SHARE, _FINE_SHARE = 0.01, 0.004
# A curvature below this share of the search's own is no minimum's, and the search's is used.
_LEAST_CURVATURE = 1e-2
# Cov(β | θ) takes a step for each coefficient, of so many standard errors. If the records times
# the coefficients are more than this, the working model's stands in. Its errors are within about 2%
# by quadrature, and 7% by Laplace's approximation.
_PERTURBATION, _MOST_PERTURBED = 0.005, 100_000


class Curvature(NamedTuple):
    """All is whitened.

    Attributes
    ----------
    final, score
        A round at the optimum, and its working model's score.
    covariance
        Cov(θ), with 0 for the directions that a singular fit cannot take.
    jacobian, effects_jacobian
        How β moves with θ, and how the effects of the groups in B do.
    conditional
        Cov(β | θ).
    separated
        The `separated_directions` of β.
    """

    final: Round
    score: Score
    hessian: Floats
    covariance: Floats
    jacobian: Floats
    effects_jacobian: Floats
    conditional: Floats
    separated: Floats


def measure_curvature(search: GeneralisedSearch, optimum: Optimum[GeneralisedPoint]) -> Curvature:
    """It takes one to three rounds for each parameter."""
    rounds, parameters, point = search.rounds, search.parameters, optimum.point
    steps, sizes = _steps(search, optimum)
    n, p = rounds.reweigher.n, len(rounds.centre)
    is_perturbed = n * p <= _MOST_PERTURBED and not optimum.failure
    share = _FINE_SHARE if is_perturbed else _SETTLED_SHARE
    share *= np.inf if optimum.failure else error_ratio(point, optimum.hessian)
    readings = []
    for step, size in zip(steps, sizes, strict=True):
        moved = rounds.follow(point.theta + step, point.theta, point.about, share * size)
        readings.append(_reading(moved, rounds.derivatives(moved)[1]))
        del moved  # and its shards

    finest = min(*sizes, _PERTURBATION if is_perturbed else np.inf)
    final = rounds.settle(point.theta, point.about, share * finest, is_final=True)
    score, gradients = rounds.derivatives(final)
    base, back = _reading(final, gradients), np.linalg.inv(parameters.vector(steps))
    hessian, jacobian, effects_jacobian, lag = (
        (back @ (np.array(moved) - at)).T for at, *moved in zip(base, *readings, strict=True)
    )
    separated = separated_directions(rounds, final)
    if not separated.size:  # as otherwise β keeps moving, and J is arbitrary
        # A round's gradient lags: it is that of the β where the sites were made. The round's step
        # in β adds −2Jᵀ times the score that is left, as in Newton's method.
        hessian = hessian - 2 * jacobian.T @ lag
    # A step from a variance of 0 moves the probes' errors by its root, so its own slopes are noisy.
    is_free = search.are_free(point)
    hessian = np.where(np.outer(is_free, ~is_free), hessian.T, hessian)
    hessian = (hessian + hessian.T) / 2

    tangents, bending = tangent_space(parameters, point.theta, gradients.mean(axis=0))
    free, guess = (tangents.T @ h @ tangents + bending for h in (hessian, optimum.hessian))
    root = final.profile.combinations[:p, :p]
    if separated.size:
        units = separated / np.linalg.norm(separated, axis=0)
        error = arbitrary_error(separated, final.solution.coefficients)
        conditional = root @ root.T + error**2 * units @ units.T
    else:
        conditional = _conditional(rounds, point.theta, final) if is_perturbed else root @ root.T
    return Curvature(
        final=final,
        score=score,
        hessian=_positive(hessian, optimum.hessian),
        covariance=2 * tangents @ inverse(_positive(free, guess)) @ tangents.T,
        jacobian=jacobian,
        effects_jacobian=effects_jacobian,
        conditional=conditional,
        separated=separated,
    )


def _reading(done: Round, gradients: Floats) -> tuple[Floats, ...]:
    """The gradient in θ, β, the effects, and the score in β that the round found still left."""
    coefficients, effects, _ = done.solution
    p = len(coefficients)
    left = np.linalg.solve(done.profile.combinations[:p, :p].T, done.residual[:p])
    return gradients.mean(axis=0), coefficients, effects[:, -1], np.asarray(left, float)


def _steps(search: GeneralisedSearch, optimum: Optimum[GeneralisedPoint]) -> tuple[Floats, Floats]:
    """Steps that span θ and keep it positive semi-definite, and their sizes in standard errors."""
    parameters, theta = search.parameters, optimum.point.theta
    ends = parameters.basis.any(axis=1) @ optimum.point.unit
    steps, sizes = [], []
    for end in ends:
        term = next(term for term in parameters.terms if end[term].any())
        own, step = np.zeros(theta.shape), np.outer(end, end)
        own[term, term] = theta[term, term]
        whole, length = (
            newton.standard_errors(parameters.vector(matrix), optimum.hessian) + 1e-300
            for matrix in (own, step)
        )
        size = np.clip(_RELATIVE_STEP * whole, *_STEP_SIZES)
        scale = min(size / length, _LARGEST_STEP * (own.max() + 1) / step.max())
        steps.append(scale * step)
        sizes.append(scale * length)
    return np.array(steps), np.array(sizes)


def _positive(measured: Floats, guess: Floats) -> Floats:
    """The measured Hessian, with the guess in any direction where it shows no minimum."""
    if not len(guess):
        return guess
    scales = np.sqrt(abs(np.diag(guess)) + 1e-300)
    values, vectors = np.linalg.eigh(guess / np.outer(scales, scales))
    root = scales[:, None] * vectors * np.sqrt(np.maximum(abs(values), 1e-12))
    relative = np.linalg.solve(root, np.linalg.solve(root, measured).T)
    values, vectors = np.linalg.eigh(relative)
    root = root @ vectors * np.sqrt(np.where(values > _LEAST_CURVATURE, values, 1))
    return np.asarray(root @ root.T)


def _conditional(rounds: Rounds, theta: Floats, final: Round) -> Floats:
    """Cov(β | θ) is how far β moves if a constant is added to its score."""
    start = final.solution.coefficients
    root = final.profile.combinations[: len(start), : len(start)]
    moves = np.empty(root.shape)
    for j, perturbation in enumerate(_PERTURBATION * np.linalg.inv(root)):
        moved = rounds.settle(theta, final.solution, _FINE_SHARE * _PERTURBATION, perturbation)
        moves[:, j] = (moved.solution.coefficients - start) / _PERTURBATION
    relative = np.linalg.solve(root, moves)
    return root @ _positive((relative + relative.T) / 2, np.eye(len(root))) @ root.T
