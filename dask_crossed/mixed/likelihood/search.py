"""The search for the covariances that minimise a linear model's deviance, by Newton's method.

Steps and accuracies are measured in standard errors of the estimates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood import newton
from dask_crossed.mixed.likelihood.deviance import Profile, Score, deviances, information, score
from dask_crossed.mixed.likelihood.newton import (
    LOCAL_STEP,
    PROBED_STEP,
    ROUGH_STEPS,
    UNSOLVED,
    Quadratic,
    Step,
)
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.solvers.equations import Equations, Solver

MAX_ITERATIONS = 200
# The last step of an exact solver, and the share of each variance that a rough step keeps.
_EXACT_STEP, _KEPT_SHARE = 1e-4, 0.01
# A solve is this many times finer than the step that led to it.
_SOLVE_MARGIN = 50
# Within this many last steps, steps that do not halve are following the solver's own error. The
# solves then become finer by a factor, down to a share of the last step.
_STALL_RANGE, _REFINEMENT, _FINEST_SHARE = 10, 3, 100
# If no step lowers the deviance, one within this many last steps is put down to rounding.
_ROUNDING_RANGE = 100
# A change of gradient is more than noise over a step of this many times the solves' accuracy.
_SECANT_MARGIN = 20
# Between these lengths of step, the slopes at its ends tell whether a probed deviance fell.
_CHECKED_STEPS = 0.1, 2.0
# A relative change of Γ below this alters the information by less than it errs.
_SAME_INFORMATION = 2e-3
_MAX_HALVINGS = 12
# Beyond this ratio of variances, rounding swamps the residual.
_LARGEST_RATIO = 1e11
# Up to this many records, an exact search also starts from the boundary, wherever the deviance
# there is within so much of the optimum's.
_SMALL_FIT, _NEAR_DEVIANCE = 20_000, 10.0


class Point(NamedTuple):
    """One value of Γ with the deviance's derivatives. `information` has log σ² last."""

    profile: Profile
    score: Score
    information: Floats

    @property
    def covariance(self) -> Floats:
        return self.profile.covariance

    @property
    def hessian(self) -> Floats:
        """That of the deviance with σ² profiled out."""
        cross, freedom = self.information[-1, :-1], self.profile.freedom
        hessian: Floats = self.information[:-1, :-1] - np.outer(cross, cross) / freedom
        return hessian

    @property
    def variance_map(self) -> Floats:
        """From changes of Γ and log σ² to those of σ²Γ and σ², over σ²."""
        jacobian = np.eye(len(self.information))
        jacobian[:-1, -1] = self.profile.parameters.vector(self.covariance)
        return jacobian

    @property
    def monte_carlo_error(self) -> float:
        return newton.monte_carlo_error(self.score.gradients, self.information, self.variance_map)


class Optimum(NamedTuple):
    """Where the search ended, its deviance by each probe, and why if that is no optimum."""

    point: Point
    deviances: Floats
    iterations: int
    failure: str | None


class _Earlier(NamedTuple):
    """An earlier point, without the memory that its solution holds.

    Attributes
    ----------
    deviance
        NaN if it would take probes.
    """

    covariance: Floats
    score: Score
    information: Floats
    deviance: float
    is_solved: bool


class _NoDescentError(Exception):
    """No part of a step is better than staying."""


@dataclass
class Search:
    """Finds the optimum of one model. `inspect` may refuse the model, on seeing the first score."""

    equations: Equations
    solver: Solver
    parameters: Parameters
    reml: bool
    announce: Callable[[str], None]

    def maximise(self, inspect: Callable[[Score], None]) -> Optimum:
        """From Γ = I, which is some √levels standard errors away."""
        optimum = self._descend(self._start(inspect))
        if self._is_exact and not optimum.failure and self.equations.n <= _SMALL_FIT:
            return self._best_on_boundary(optimum)
        return optimum

    def profile(self, covariance: Floats, accuracy: float = 1.0) -> Profile:
        """Solve the equations at this Γ."""
        system = self.solver.solve(self.equations, self.parameters.by_group(covariance), accuracy)
        return Profile(self.equations, self.parameters, self.reml, covariance, system)

    @property
    def _is_exact(self) -> bool:
        return not self.solver.n_probes

    @property
    def _first_accuracy(self) -> float:
        return max(math.sqrt(min(self.equations.n_levels)) / 10, 1)

    def _start(self, inspect: Callable[[Score], None]) -> Point:
        profile = self.profile(np.eye(self.parameters.size), self._first_accuracy)
        inspect(first := score(profile))
        return Point(profile, first, information(profile, first))

    def _descend(self, point: Point) -> Optimum:
        """Step until a step is a tiny part of a standard error."""
        last_step = _EXACT_STEP if self._is_exact else PROBED_STEP
        accuracy = 0.0 if self._is_exact else self._first_accuracy
        secant, finest, size_before = None, last_step, math.inf
        for iteration in range(1, MAX_ITERATIONS + 1):
            self.announce(f"iteration {iteration}")
            step = _newton_step(point, secant, kept_share=_KEPT_SHARE * (iteration <= ROUGH_STEPS))
            before = self._earlier(point)
            if newton.add_probes(self.solver, step, point.monte_carlo_error):
                del point  # to make room for the next solve
                point = _differentiated(self.profile(before.covariance, accuracy))
                secant, size_before = None, math.inf
                continue
            is_settled = newton.has_settled(self.parameters, point.covariance, step, iteration)
            if is_settled and step.size < last_step and accuracy <= last_step:
                return _ended(point, iteration - 1, None)
            if abs(step.target).max() > _LARGEST_RATIO:
                return _ended(point, iteration, "the effects fit the response almost exactly")
            if size_before / 2 < step.size < _STALL_RANGE * last_step:
                finest = max(finest / _REFINEMENT, last_step / _FINEST_SHARE)
            accuracy = 0.0 if self._is_exact else max(finest, step.size / _SOLVE_MARGIN)
            del point
            try:
                point = self._line_search(before, step, accuracy)
            except _NoDescentError:
                stuck = "no step lowers the deviance, which is too flat or too rounded here"
                is_rounding = step.size <= _ROUNDING_RANGE * last_step
                point = _differentiated(self.profile(before.covariance, min(accuracy, finest)))
                return _ended(point, iteration, None if is_rounding else stuck)
            shows_curvature = _SECANT_MARGIN * accuracy < step.size < LOCAL_STEP
            secant, size_before = before if shows_curvature else None, step.size
        return _ended(point, MAX_ITERATIONS, newton.still_moving(MAX_ITERATIONS))

    def _earlier(self, point: Point) -> _Earlier:
        return _Earlier(
            covariance=point.covariance,
            score=point.score,
            information=point.information,
            deviance=deviances(point.profile)[0] if self._is_exact else math.nan,
            is_solved=point.profile.system.converged,
        )

    def _line_search(self, before: _Earlier, step: Step, accuracy: float) -> Point:
        """Halve the step until it is no worse than staying."""
        if_better = _by_deviance if self._is_exact else _by_slopes
        target, size = step
        for _ in range(_MAX_HALVINGS):
            try:
                if reached := if_better(self.profile(target, accuracy), before, size):
                    return reached
            except np.linalg.LinAlgError:
                pass
            target, size = (target + before.covariance) / 2, size / 2
        raise _NoDescentError

    def _best_on_boundary(self, inner: Optimum) -> Optimum:
        """The best of this optimum and those on the boundary, which small data can have too."""
        ranks, best = self.parameters.ranks, inner
        for face in self.parameters.faces(inner.point.covariance):
            profile = self.profile(face)
            if deviances(profile)[0] > inner.deviances[0] + _NEAR_DEVIANCE:
                continue
            start = _differentiated(profile)
            target, _ = _newton_step(start, None, kept_share=0.0)
            if sum(ranks(target)) >= sum(ranks(inner.point.covariance)):
                continue  # the search would leave the boundary, and come back to where it was
            other = self._descend(start)
            if not other.failure and best.deviances[0] - other.deviances[0] > _EXACT_STEP:
                best = other._replace(iterations=best.iterations + other.iterations)
        return best


def _differentiated(profile: Profile) -> Point:
    slopes = score(profile)
    return Point(profile, slopes, information(profile, slopes))


def _ended(point: Point, iterations: int, failure: str | None) -> Optimum:
    values = deviances(point.profile)
    unsolved = None if point.profile.system.converged else UNSOLVED
    return Optimum(point, values, iterations, failure or unsolved)


def _newton_step(point: Point, secant: _Earlier | None, kept_share: float) -> Step:
    """In small samples the information is far from the true Hessian, so a secant corrects it."""
    parameters, current, gradient = point.profile.parameters, point.covariance, point.score.gradient
    hessian = point.hessian
    if secant:
        moved = parameters.vector(current - secant.covariance)
        hessian = newton.bfgs(hessian, moved, gradient - secant.score.gradient)
    unit = newton.natural_unit(point.score, point.profile.equations.n_levels)
    target = Quadratic(parameters, current, gradient, hessian, unit).minimum(kept_share * current)
    return Step(target, newton.standard_errors(parameters.vector(target - current), point.hessian))


def _by_deviance(reached: Profile, before: _Earlier, size: float) -> Point | None:
    """The point reached, unless its exact deviance is higher by more than rounding."""
    is_better = deviances(reached)[0] <= before.deviance + 1e-12 * reached.freedom
    return _differentiated(reached) if is_better else None


def _by_slopes(reached: Profile, before: _Earlier, size: float) -> Point | None:
    """The same for a probed deviance, which is too noisy to steer by."""
    parameters, change = reached.parameters, reached.covariance - before.covariance
    slopes = score(reached)
    has_risen = (slopes.gradient + before.score.gradient) @ parameters.vector(change) > 0
    if has_risen and _CHECKED_STEPS[0] < size < _CHECKED_STEPS[1]:
        return None
    counts = newton.level_counts(parameters, reached.equations.n_levels)
    half = parameters.by_term(before.score.level_precision / counts, np.sqrt)
    if abs(half @ change @ half).max() >= _SAME_INFORMATION:
        return Point(reached, slopes, information(reached, slopes))
    reached.system.converged &= before.is_solved  # whose information this is
    return Point(reached, slopes, before.information)
