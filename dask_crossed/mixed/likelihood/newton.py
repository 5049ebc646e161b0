"""What both searches share: Newton's step over covariance matrices, and when it has arrived."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood.deviance import Score
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.solvers.equations import Solver
from dask_crossed.solvers.symmetric import inverse

UNSOLVED = "the equations were not solved within the limit on passes"
# The first steps are too rough to be trusted with a 0, so they keep a share of each variance.
ROUGH_STEPS = 2
# A step this short is local: the Monte Carlo error and the curvature there are the optimum's.
LOCAL_STEP = 1.0
# The last step of a solver with probes.
PROBED_STEP = 1e-2
# The Monte Carlo error that is promised, in standard errors.
MONTE_CARLO_LIMIT = 0.05
# That error is itself estimated, so probes are added above this share of it, to reach this share.
_ADD_ABOVE, _AIM_AT = 0.7, 0.55
_MAX_PROBES = 1024
# Powell's damping: a secant may show this share of the expected curvature, and no less.
_LEAST_CURVATURE = 0.1
_ADMM_ROUNDS, _ADMM_TOLERANCE = 2000, 1e-7


class Step(NamedTuple):
    """Where to go, and how many standard errors away that is."""

    target: Floats
    size: float


class Quadratic(NamedTuple):
    """A quadratic model of the deviance about Γ = `current`.

    Attributes
    ----------
    unit
        A matrix U shaped like Γ, such that the Hessian in X is near the identity if Γ = UXU.
    """

    parameters: Parameters
    current: Floats
    gradient: Floats
    hessian: Floats
    unit: Floats

    def minimum(self, floor: Floats) -> Floats:
        """The best Γ = floor + UXU, over positive semi-definite X.

        The problem is convex. If Newton's step is not feasible, the alternating direction method of
        multipliers (ADMM) solves it, and its projections give a singular fit its exact zeros.
        """
        parameters, unit = self.parameters, self.unit
        scaling = parameters.congruence(unit, unit)
        inverse_unit = parameters.by_term(unit, np.reciprocal)
        hessian, gradient = scaling @ self.hessian @ scaling, scaling @ self.gradient
        start = parameters.vector(inverse_unit @ (self.current - floor) @ inverse_unit)
        newton = start - inverse(hessian) @ gradient
        best = _projected(parameters, newton)
        if abs(best - newton).max() > 1e-12 * abs(newton).max():
            best = _admm(parameters, start, gradient, hessian)
        return floor + unit @ parameters.matrix(best) @ unit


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


def has_settled(parameters: Parameters, current: Floats, step: Step, iteration: int) -> bool:
    """Whether the search may end here: a variance that is bound for 0 must first get there."""
    return iteration > ROUGH_STEPS and parameters.ranks(step.target) == parameters.ranks(current)


def still_moving(n_steps: int) -> str:
    """Why a search that has been given up is at no optimum."""
    return f"it was still moving after {n_steps} steps"


def level_counts(parameters: Parameters, n_levels: Sequence[int]) -> Floats:
    """For each row of Γ, how many levels its group has."""
    return np.repeat(np.array(n_levels, float), [g.stop - g.start for g in parameters.groups])


def natural_unit(score: Score, n_levels: Sequence[int]) -> Floats:
    """The `Quadratic.unit` if a group's levels were all alike."""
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
    updated: Floats = hessian + gained - np.outer(predicted, predicted) / (step @ predicted)
    return updated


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


def add_probes(solver: Solver, step: Step, error: float) -> bool:
    """Give the solver more probes if the optimum's Monte Carlo error needs them; say whether."""
    is_needed = step.size < LOCAL_STEP and error > _ADD_ABOVE * MONTE_CARLO_LIMIT
    if not is_needed or solver.n_probes >= _MAX_PROBES:
        return False
    wanted = solver.n_probes * (error / (_AIM_AT * MONTE_CARLO_LIMIT)) ** 2
    solver.n_probes = min(4 * math.ceil(wanted / 4), _MAX_PROBES)
    return True
