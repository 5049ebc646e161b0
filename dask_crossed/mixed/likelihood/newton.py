"""Newton's method over covariance matrices, by which both `lmer` and `glmer` find their optimum.

θ is a block-diagonal matrix of the parameters, which must stay positive semi-definite. The Hessian
of the deviance is an approximate information, corrected by BFGS's updates from the steps so far.
Steps and errors are measured in standard errors of the estimates.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.deviance import Score
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.tolerances import LINEAR, Tolerances
from dask_crossed.solvers.equations import Solver
from dask_crossed.symmetric import inverse

UNSOLVED = "the equations were not solved within the limit on passes"
MONTE_CARLO_LIMIT = LINEAR.monte_carlo_error
# That error is itself estimated, so probes are added above this share of it, to reach this share.
_ADD_ABOVE, _AIM_AT = 0.7, 0.55
# Powell's damping: a secant may show this share of the expected curvature, and no less.
_LEAST_CURVATURE = 0.1
_ADMM_ROUNDS, _ADMM_TOLERANCE = 2000, 1e-7


@dataclass
class Point:
    """One value of θ with the deviance's derivatives.

    Attributes
    ----------
    gradients
        By each probe, or just once.
    unit
        A matrix U shaped like θ, such that the information in X is near the identity if θ = UXU.
    error
        How far the inner iterations may have stopped from their solution.
    """

    theta: Floats
    score: Score
    gradients: Floats
    information: Floats
    unit: Floats
    error: float
    is_solved: bool

    @property
    def gradient(self) -> Floats:
        return np.asarray(self.gradients.mean(axis=0))


_P = TypeVar("_P", bound=Point)


class Step(NamedTuple):
    """Where to go, how far that is, and the Hessian that says so."""

    target: Floats
    size: float
    hessian: Floats


class Optimum(NamedTuple, Generic[_P]):
    """Where the search ended, the Hessian that it had learnt, and why if that is no optimum."""

    point: _P
    hessian: Floats
    iterations: int
    failure: str | None


class NewtonSearch(ABC, Generic[_P]):
    """The steps. A subclass evaluates its model where they lead."""

    tolerances: ClassVar[Tolerances]
    solver: Solver
    parameters: Parameters

    @abstractmethod
    def monte_carlo_error(self, point: _P, hessian: Floats) -> float:
        """The largest that the probes give to an estimate, as a share of its standard error."""

    @abstractmethod
    def _moved(self, start: _P, step: Step) -> _P | None:
        """The point that a step leads to. None if no part of it is better than staying."""

    @abstractmethod
    def _repeated(self, point: _P) -> _P:
        """The same θ, evaluated again."""

    @abstractmethod
    def _scoring_change(self, before: _P, after: _P, size: float) -> Floats | None:
        """How information⁻¹ gradient changed over a step of this size, if that shows curvature."""

    @abstractmethod
    def _arrival(self, point: _P, step: Step, size_before: float) -> _P | None:
        """The optimum, if the step shows that no more need be evaluated."""

    @abstractmethod
    def _divergence(self, point: _P, step: Step) -> str | None:
        """Why the search should be given up, if it should."""

    def _refined(self, point: _P, step: Step) -> _P | None:
        """The same θ with a smaller error, if the step cannot be trusted without."""
        return None

    @property
    def _last_step(self) -> float:
        return self.tolerances.probed_step if self.solver.n_probes else self.tolerances.exact_step

    def _descend(self, point: _P) -> Optimum[_P]:
        """Step until a step is a tiny part of a standard error."""
        ranks, limit = self.parameters.ranks, self.tolerances.max_iterations
        secants: deque[tuple[Floats, Floats]] = deque(maxlen=2 * len(self.parameters))
        before, n_steps, size_before = None, 0, math.inf
        while True:
            latest, hessian = self._secants(before, point), point.information
            for moved, change in [*secants, *latest]:
                hessian = bfgs(hessian, moved, point.information @ change)
            is_rough = n_steps < self.tolerances.rough_steps
            step = self._step(point, hessian, self.tolerances.kept_share * is_rough)
            if finer := self._refined(point, step):
                point = finer
                continue
            secants.extend(latest)
            if self._add_probes(point, step):
                before, point = None, self._repeated(point)
                continue
            # A variance that is bound for 0 must first get there.
            may_end = not is_rough and ranks(step.target) == ranks(point.theta)
            if may_end and (last := self._arrival(point, step, size_before)):
                return Optimum(last, hessian, n_steps, None)
            if failure := self._divergence(point, step):
                return Optimum(point, hessian, n_steps, failure)
            if n_steps >= limit:
                return Optimum(point, hessian, limit, f"it was still moving after {limit} steps")
            if not (reached := self._moved(point, step)):
                if step.size > self.tolerances.rounding_step:
                    failure = "no step lowers the deviance, which is too flat or too rounded here"
                return Optimum(self._repeated(point), hessian, n_steps + 1, failure)
            before, point, n_steps, size_before = point, reached, n_steps + 1, step.size

    def _secants(self, before: _P | None, after: _P) -> list[tuple[Floats, Floats]]:
        """The change of θ with its `_scoring_change`, unless it is lost in the points' errors."""
        if before is None:
            return []
        moved = self.parameters.vector(after.theta - before.theta)
        size = standard_errors(moved, after.information)
        if size < max(before.error, after.error, 1e-9):
            return []
        change = self._scoring_change(before, after, size)
        return [] if change is None else [(moved, change)]

    def _step(self, point: _P, hessian: Floats, kept: Floats | float) -> Step:
        """To the minimum of the quadratic model, among those θ that keep a share of this one.

        Those are θ = floor + UXU, for positive semi-definite X, so the problem is convex. If
        Newton's step is not feasible, the alternating direction method of multipliers (ADMM) solves
        it, and its projections give a singular fit its exact zeros.
        """
        parameters, unit, floor = self.parameters, point.unit, kept * point.theta
        scaling = parameters.congruence(unit, unit)
        inverse_unit = parameters.by_term(unit, np.reciprocal)
        scaled, gradient = scaling @ hessian @ scaling, scaling @ point.gradient
        start = parameters.vector(inverse_unit @ (point.theta - floor) @ inverse_unit)
        newton = start - inverse(scaled) @ gradient
        best = _projected(parameters, newton)
        if abs(best - newton).max() > 1e-12 * abs(newton).max():
            best = _admm(parameters, start, gradient, scaled)
        target = floor + unit @ parameters.matrix(best) @ unit
        size = standard_errors(parameters.vector(target - point.theta), hessian)
        return Step(target, size, hessian)

    def _add_probes(self, point: _P, step: Step) -> bool:
        """Give the solver more probes if the optimum's Monte Carlo error needs them; say if so."""
        solver, tolerances = self.solver, self.tolerances
        if step.size >= tolerances.local_step or solver.n_probes >= tolerances.max_probes:
            return False
        share = self.monte_carlo_error(point, step.hessian) / tolerances.monte_carlo_error
        if is_needed := share > _ADD_ABOVE:
            wanted = solver.n_probes * (share / _AIM_AT) ** 2
            solver.n_probes = min(4 * math.ceil(wanted / 4), tolerances.max_probes)
        return is_needed


def _projected(parameters: Parameters, vector: Floats) -> Floats:
    """The nearest that is positive semi-definite."""
    clipped = parameters.by_term(parameters.matrix(vector), lambda x: np.maximum(x, 0))
    return parameters.vector(clipped)


def _admm(parameters: Parameters, start: Floats, gradient: Floats, hessian: Floats) -> Floats:
    values = np.linalg.eigvalsh(hessian)
    penalty = np.sqrt(values[-1] * max(values[0], 1e-3 * values[-1]))
    solver = np.linalg.inv(hessian + penalty * np.eye(len(start)))
    best, dual = start, -gradient / penalty
    for _ in range(_ADMM_ROUNDS):
        free = start + solver @ (penalty * (best - start - dual) - gradient)
        before, best = best, _projected(parameters, free + dual)
        dual += free - best
        moved = max(abs(free - best).max(), abs(best - before).max())
        if moved < _ADMM_TOLERANCE * (1e-3 + abs(best - start).max()):
            break
    return best


def level_counts(parameters: Parameters, n_levels: Sequence[int]) -> Floats:
    """For each row of Γ, how many levels its group has."""
    return np.repeat(np.array(n_levels, float), [g.stop - g.start for g in parameters.groups])


def natural_unit(score: Score, n_levels: Sequence[int]) -> Floats:
    """The `Point.unit` if a group's levels were all alike."""
    scaled = score.level_precision / np.sqrt(level_counts(score.parameters, n_levels))
    return score.parameters.by_term(scaled, lambda values: values**-0.5)


def standard_errors(step: Floats, hessian: Floats) -> float:
    """The length of a step in standard errors, given the deviance's Hessian."""
    return math.sqrt(abs(step @ hessian @ step) / 2)


def bfgs(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """The Hessian, updated by a step and the gradient's change over it, with Powell's damping."""
    predicted = hessian @ step
    if not step @ predicted > 0:
        return hessian
    ratio = float(step @ change / (step @ predicted))
    if ratio < _LEAST_CURVATURE:
        change = predicted + (1 - _LEAST_CURVATURE) / (1 - ratio) * (change - predicted)
    gained = np.outer(change, change) / (step @ change)
    return hessian + gained - np.outer(predicted, predicted) / (step @ predicted)


def monte_carlo_error(gradients: Floats, information: Floats, jacobian: Floats) -> float:
    """The largest that the probes give to an estimate, as a share of its standard error.

    The gradients, one for each probe, are in the first of the information's parameters. The
    Jacobian turns changes of all those parameters into changes of the estimates.
    """
    if len(gradients) == 1:
        return 0.0
    influence = jacobian @ inverse(information)
    moves = gradients @ influence[:, : gradients.shape[1]].T
    scatter = moves.var(axis=0, ddof=1) / len(gradients)
    return float(np.sqrt(scatter / np.diag(2 * influence @ jacobian.T)).max())
