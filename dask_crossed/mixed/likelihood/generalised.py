"""The search for the parameters θ of a generalised model, by a quasi-Newton method.

The working model's information leaves out that the sites move with θ, which on rare events is most
of the matter. So secants correct it. Steps and accuracies are measured in standard errors.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, Mask
from dask_crossed.mixed.likelihood import newton
from dask_crossed.mixed.likelihood.deviance import Score, information, score
from dask_crossed.mixed.likelihood.newton import PROBED_STEP, ROUGH_STEPS, UNSOLVED, Quadratic, Step
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.rounds import MAX_ROUNDS, Round, Rounds
from dask_crossed.mixed.likelihood.working import Linearisation
from dask_crossed.solvers.symmetric import inverse

MAX_ITERATIONS = 100
# The last step of an exact solver, and the share of each variance that a rough step keeps.
_EXACT_STEP, _KEPT_SHARE = 1e-3, 0.1
# With probes, a step this short is taken with no round to check it, if the steps shrink so fast
# that the next would be too short to take.
_UNSEEN_STEP = 0.05
# The rounds settle to this share of the step that led to them, and of the one that they propose.
_SETTLED_SHARE, _TRUSTED_SHARE = 0.1, 0.4
# Short steps that do not halve may be following the rounds' own error. Those shares then shrink by
# a factor, down to a share of themselves.
_SHORT_STEP, _REFINEMENT, _MOST_CARE = 3.0, 3, 0.03
# In one step θ may grow by this multiple of itself, plus 1.
_GROWTH = 2.0
_MAX_HALVINGS = 6
# Rounds that end further than this from their fixed point have not found it.
_UNSETTLED = 0.05


class GeneralisedPoint(NamedTuple):
    """One value of θ with the deviance's derivatives, but none of the working model's memory.

    Attributes
    ----------
    about, error
        The fixed point, and how far from it the rounds may have stopped.
    gradients
        By each probe, or just once.
    information
        The working model's for Γ, and the records' for φ.
    """

    theta: Floats
    about: Linearisation
    error: float
    is_solved: bool
    score: Score
    gradients: Floats
    information: Floats

    @property
    def gradient(self) -> Floats:
        gradient: Floats = self.gradients.mean(axis=0)
        return gradient

    @property
    def scoring_step(self) -> Floats:
        """Minus Fisher's step. Unlike the gradient, it stays nearly linear in θ far from here."""
        step: Floats = inverse(self.information) @ self.gradient
        return step


class GeneralisedOptimum(NamedTuple):
    """Where the search ended, the Hessian that it had learnt, and why if that is no optimum.

    The estimate's derivatives may be those from before the last step.
    """

    estimate: GeneralisedPoint
    hessian: Floats
    iterations: int
    failure: str | None


class _Secant(NamedTuple):
    """A change of θ, and that of the `GeneralisedPoint.scoring_step`."""

    step: Floats
    change: Floats


@dataclass
class GeneralisedSearch:
    """Finds the optimum of one model."""

    rounds: Rounds

    @cached_property
    def parameters(self) -> Parameters:
        """Those of θ: Γ's, and a term of width 1 for each of the family's."""
        of_family = [1] * len(self.rounds.family.parameters)
        return Parameters([*self.rounds.parameters.widths, of_family])

    def maximise(self, inspect: Callable[[Score], None]) -> GeneralisedOptimum:
        """`inspect` may refuse the model, on seeing the first score."""
        return self._descend(self._start(inspect))

    def resume(self, earlier: GeneralisedPoint) -> GeneralisedOptimum:
        """From the optimum of a model much like this one."""
        return self._descend(self._at(earlier.theta, earlier, _UNSETTLED))

    def _descend(self, estimate: GeneralisedPoint) -> GeneralisedOptimum:
        solver = self.rounds.solver
        last_step = PROBED_STEP if solver.n_probes else _EXACT_STEP
        secants: deque[_Secant] = deque(maxlen=2 * len(self.parameters))
        before, iteration, care, size_before = None, 1, 1.0, math.inf
        while True:
            latest = self._secants(before, estimate)
            hessian = _corrected(estimate.information, [*secants, *latest])
            step = self._newton_step(estimate, hessian, is_rough=iteration <= ROUGH_STEPS)
            needed = max(step.size, last_step) * flatness(estimate, hessian) * care
            if estimate.error > _TRUSTED_SHARE * needed:
                finer = self._at(estimate.theta, estimate, _SETTLED_SHARE * needed)
                if finer.error < estimate.error / 2:
                    estimate = finer
                    continue
            secants.extend(latest)
            if newton.add_probes(solver, step, monte_carlo_error(estimate, hessian)):
                estimate, before = self._at(estimate.theta, estimate, estimate.error), None
                continue
            is_settled = newton.has_settled(self.parameters, estimate.theta, step, iteration)
            has_arrived = is_settled and step.size < max(last_step, min(estimate.error, _UNSETTLED))
            is_last = step.size < _UNSEEN_STEP and step.size**2 < size_before * last_step / 2
            if is_settled and solver.n_probes and is_last:
                about = self.rounds.predicted(step.target, estimate.theta, estimate.about)
                estimate, has_arrived = estimate._replace(theta=step.target, about=about), True
            failure = None if has_arrived else self._lost(estimate, step, iteration)
            if has_arrived or failure:
                return GeneralisedOptimum(
                    estimate, hessian, iteration - 1, failure or _unsolved(estimate)
                )
            before, estimate = estimate, self._line_search(estimate, step, needed)
            if size_before / 2 < step.size < _SHORT_STEP:
                care = max(care / _REFINEMENT, _MOST_CARE)
            iteration, size_before = iteration + 1, step.size

    def _at(self, theta: Floats, start: GeneralisedPoint, tolerance: float) -> GeneralisedPoint:
        done = self.rounds.follow(theta, start.theta, start.about, tolerance)
        return self._differentiated(theta, done)

    def _start(self, inspect: Callable[[Score], None]) -> GeneralisedPoint:
        """Γ = I is some √levels standard errors from the optimum."""
        theta, about = self.rounds.start()
        tolerance = _SETTLED_SHARE * math.sqrt(min(self.rounds.reweigher.n_levels))
        done = self.rounds.follow(theta, theta, about, tolerance)
        inspect(score(replace(done.profile, penalty=None)))
        return self._differentiated(theta, done)

    def _differentiated(self, theta: Floats, done: Round) -> GeneralisedPoint:
        slopes, gradients = self.rounds.derivatives(done)
        working = information(done.profile, slopes)[:-1, :-1]
        return GeneralisedPoint(
            theta=theta,
            about=done.solution,
            error=done.distance,
            is_solved=done.profile.system.converged,
            score=slopes,
            gradients=gradients,
            information=block_diag(working, done.totals.information),
        )

    def unit(self, estimate: GeneralisedPoint) -> Floats:
        """The `Quadratic.unit` of θ."""
        of_family = np.diag(estimate.information)[len(self.rounds.parameters) :]
        of_covariance = newton.natural_unit(estimate.score, self.rounds.reweigher.n_levels)
        return np.asarray(block_diag(of_covariance, np.diag((of_family + 1e-100) ** -0.25)))

    def _secants(self, before: GeneralisedPoint | None, after: GeneralisedPoint) -> list[_Secant]:
        """That between two estimates, unless the step is lost in their errors."""
        if before is None:
            return []
        step = self.parameters.vector(after.theta - before.theta)
        if newton.standard_errors(step, after.information) < max(before.error, after.error, 1e-9):
            return []
        return [_Secant(step, after.scoring_step - before.scoring_step)]

    def _newton_step(self, estimate: GeneralisedPoint, hessian: Floats, is_rough: bool) -> Step:
        parameters, theta = self.parameters, estimate.theta
        kept = np.where(is_rough | self._must_be_positive, _KEPT_SHARE, 0.0)
        quadratic = Quadratic(parameters, theta, estimate.gradient, hessian, self.unit(estimate))
        target = quadratic.minimum(kept * theta)
        size = newton.standard_errors(parameters.vector(target - theta), hessian)
        scale = parameters.by_term(theta, lambda values: (_GROWTH * abs(values) + 1) ** -0.5)
        if (growth := np.linalg.eigvalsh(scale @ (target - theta) @ scale)[-1]) > 1:
            target, size = theta + (target - theta) / growth, size / growth
        return Step(target, size)

    @cached_property
    def _must_be_positive(self) -> Mask:
        """For each row of θ."""
        is_of_family = np.arange(self.parameters.size) >= self.rounds.parameters.size
        return np.asarray(is_of_family & (not self.rounds.family.has_limit))

    def _line_search(self, start: GeneralisedPoint, step: Step, size: float) -> GeneralisedPoint:
        """Halve the step while the slope at its end says that it went over twice too far."""
        target = step.target
        for _ in range(_MAX_HALVINGS):
            reached = self._at(target, start, _SETTLED_SHARE * size)
            slopes = start.information @ (start.scoring_step + reached.scoring_step)
            is_noise = size < start.error + reached.error
            if is_noise or slopes @ self.parameters.vector(target - start.theta) <= 0:
                break
            target, size = (target + start.theta) / 2, size / 2
        return reached

    def _lost(self, estimate: GeneralisedPoint, step: Step, iteration: int) -> str | None:
        """Why the search should be given up, if it should."""
        size = self.rounds.parameters.size
        if (
            min(estimate.theta[:size, :size].max(), step.target[:size, :size].max())
            > self.rounds.approximation.largest_variance
        ):
            return "a variance grows without bound, as the levels alone fit the response exactly"
        if iteration > MAX_ITERATIONS or self.rounds.n_taken > 10 * MAX_ROUNDS:
            return newton.still_moving(iteration - 1)
        return None


def flatness(estimate: GeneralisedPoint, hessian: Floats) -> float:
    """The working model's standard errors over the true ones, at the least.

    The rounds' errors are in the first, so they must be this much finer.
    """
    ratios = np.linalg.eigvals(inverse(estimate.information) @ hessian).real
    return float(np.clip(ratios.min(), 1e-4, 1) ** 0.5)


def monte_carlo_error(estimate: GeneralisedPoint, hessian: Floats) -> float:
    """The largest that the probes give to a parameter, as a share of its standard error."""
    return newton.monte_carlo_error(estimate.gradients, hessian, np.eye(len(hessian)))


def _unsolved(estimate: GeneralisedPoint) -> str | None:
    if estimate.error > _UNSETTLED:
        return f"the effects were still moving after {MAX_ROUNDS} rounds"
    return None if estimate.is_solved else UNSOLVED


def _corrected(information: Floats, secants: Iterable[_Secant]) -> Floats:
    """The information after BFGS's update by each secant, the oldest first."""
    hessian = information
    for step, change in secants:
        hessian = newton.bfgs(hessian, step, information @ change)
    return hessian
