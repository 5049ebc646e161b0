"""Finding the covariances that minimise the deviance."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.estimators.likelihood import Likelihood
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.estimators.steps import best_covariance
from dask_crossed.mixed.solvers.equations import Solver
from dask_crossed.mixed.solvers.symmetric import inverse

MAX_ITERATIONS = 200
# In standard errors: the last step of an exact solver and of one with probes,
_EXACT_STEP, PROBED_STEP = 1e-4, 1e-2
# and the Monte Carlo error that is promised. It is itself estimated, so probes aim well below it.
MONTE_CARLO_LIMIT = 0.05
_MAX_PROBES = 1024
_MAX_HALVINGS = 12
# Beyond this ratio of variances, rounding swamps the residual.
_LARGEST_RATIO = 1e11
# A boundary can hold a better optimum only if its deviance starts within so much of the one found.
_NEAR_DEVIANCE = 10.0


class Optimum(NamedTuple):
    """Where the search ended, and why if that is no optimum."""

    likelihood: Likelihood
    iterations: int
    failure: str | None


@dataclass
class Search:
    """Newton's method, from any start."""

    solver: Solver
    parameters: Parameters
    reml: bool
    announce: Callable[[str], None]

    def start(self) -> Likelihood:
        """Γ = I, which is some √levels standard errors from the optimum."""
        return self.at(np.eye(self.parameters.size), self._first_accuracy)

    @property
    def _first_accuracy(self) -> float:
        return max(math.sqrt(min(self.solver.equations.n_levels)) / 10, 1)

    def at(self, covariance: Floats, accuracy: float = 1.0) -> Likelihood:
        system = self.solver.at(self.parameters.by_group(covariance), accuracy)
        return Likelihood(self.solver.equations, self.parameters, self.reml, covariance, system)

    def descend(self, point: Likelihood) -> Optimum:
        """From the start, until a step is a tiny part of a standard error."""
        parameters, is_exact = self.parameters, not self.solver.n_probes
        smallest = _EXACT_STEP if is_exact else PROBED_STEP
        accuracy = 0.0 if is_exact else self._first_accuracy
        before, finest, last_size = None, smallest, math.inf
        for iteration in range(1, MAX_ITERATIONS + 1):
            self.announce(f"iteration {iteration}")
            # The first steps are too rough to be trusted with a variance of 0.
            target, size = self._step(point, before, 0.01 if iteration < 3 else 0.0)
            if size < 1 and self._add_probes(point):
                point, before, last_size = self.at(point.covariance, accuracy), None, math.inf
                continue
            settled = parameters.ranks(target) == parameters.ranks(point.covariance)
            if size < smallest and accuracy <= smallest and settled and iteration >= 3:
                return Optimum(point, iteration - 1, None)
            if abs(target).max() > _LARGEST_RATIO:
                return Optimum(point, iteration, "the effects fit the response almost exactly")
            if last_size / 2 < size < 10 * smallest:
                # Small steps that do not shrink are following the solver's own error.
                finest = max(finest / 3, smallest / 100)
            accuracy = 0.0 if is_exact else max(finest, size / 50)
            last_size = size
            if not (reached := self._towards(point, target, size, accuracy)):
                stuck = "no step lowers the deviance, which is too flat or too rounded here"
                return Optimum(point, iteration, stuck if size > 100 * smallest else None)
            # A change of gradient tells of the curvature, if it is local and not mere noise.
            point, before = reached, _Secant(point) if 20 * accuracy < size < 1 else None
        return Optimum(point, MAX_ITERATIONS, f"it was still moving after {MAX_ITERATIONS} steps")

    def best_beside(self, optimum: Optimum) -> Optimum:
        """The best of this optimum and those on the boundary, which small data can have too."""
        parameters, found = self.parameters, optimum.likelihood
        for face in parameters.faces(found.covariance):
            start = self.at(face)
            if start.deviances[0] > found.deviances[0] + _NEAR_DEVIANCE:
                continue
            target, _ = self._step(start, None, 0.0)
            if sum(parameters.ranks(target)) >= sum(parameters.ranks(found.covariance)):
                continue  # the search would leave the boundary, and come back to where it was
            other = self.descend(start)
            gain = optimum.likelihood.deviances[0] - other.likelihood.deviances[0]
            if not other.failure and gain > _EXACT_STEP:
                optimum = other._replace(iterations=optimum.iterations + other.iterations)
        return optimum

    def _step(
        self, point: Likelihood, before: "_Secant | None", floor: float
    ) -> tuple[Floats, float]:
        """Where the quadratic model is least, and how many standard errors away that is."""
        parameters, hessian = self.parameters, point.hessian
        if before:
            hessian = before.corrected(hessian, point)
        levels = _level_counts(point)
        unit = parameters.by_term(point.level_precision / np.sqrt(levels), lambda x: x**-0.5)
        current = point.covariance
        target = best_covariance(
            parameters, current, floor * current, point.gradient, hessian, unit
        )
        step = parameters.vector(target - current)
        return target, math.sqrt(abs(step @ point.hessian @ step) / 2)

    def _towards(
        self, point: Likelihood, target: Floats, size: float, accuracy: float
    ) -> Likelihood | None:
        """Halve the step until it is no worse than staying."""
        for _ in range(_MAX_HALVINGS):
            try:
                reached = self.at(target, accuracy)
                if self.solver.n_probes and _is_close(reached, point):
                    reached = replace(reached, known_information=point.information)
                    reached.system.converged &= point.system.converged
                if self._is_better(reached, point, size):
                    return reached
            except np.linalg.LinAlgError:
                pass
            target, size = (target + point.covariance) / 2, size / 2
        return None

    def _is_better(self, reached: Likelihood, point: Likelihood, size: float) -> bool:
        if not self.solver.n_probes:
            return bool(reached.deviances[0] <= point.deviances[0] + 1e-12 * point.freedom)
        # A probed deviance is too noisy to steer by. Over a short step, its slopes tell the change.
        step = self.parameters.vector(reached.covariance - point.covariance)
        return bool((reached.gradient + point.gradient) @ step <= 0 or not 0.1 < size < 2)

    def _add_probes(self, point: Likelihood) -> bool:
        count = self.solver.n_probes
        error = monte_carlo_error(point)
        if error <= 0.7 * MONTE_CARLO_LIMIT or count >= _MAX_PROBES:
            return False
        wanted = count * (error / (0.55 * MONTE_CARLO_LIMIT)) ** 2
        self.solver.n_probes = min(4 * math.ceil(wanted / 4), _MAX_PROBES)
        return True


def _is_close(one: Likelihood, other: Likelihood) -> bool:
    """Whether the information, which takes several passes, has changed by less than it errs."""
    half = other.parameters.by_term(other.level_precision / _level_counts(other), np.sqrt)
    return bool(abs(half @ (one.covariance - other.covariance) @ half).max() < 2e-3)


def _level_counts(point: Likelihood) -> Floats:
    """For each line of Γ."""
    widths = [group.stop - group.start for group in point.parameters.groups]
    return np.repeat(np.array(point.equations.n_levels, float), widths)


class _Secant:
    """An earlier point, without the memory that its solution holds."""

    def __init__(self, point: Likelihood) -> None:
        self._covariance, self._gradient = point.covariance, point.gradient

    def corrected(self, hessian: Floats, point: Likelihood) -> Floats:
        """BFGS's update. In small samples the information is far from the true Hessian."""
        step = point.parameters.vector(point.covariance - self._covariance)
        change, predicted = point.gradient - self._gradient, hessian @ step
        if not step @ predicted > 0:
            return hessian
        # Powell's damping, which lets a step grow tenfold at most where the deviance is flat.
        ratio = float(step @ change / (step @ predicted))
        if ratio < 0.1:
            change = predicted + 0.9 / (1 - ratio) * (change - predicted)
        gained = np.outer(change, change) / (step @ change)
        lost = np.outer(predicted, predicted)
        corrected: Floats = hessian + gained - lost / (step @ predicted)
        return corrected


def variance_map(point: Likelihood) -> Floats:
    """From changes of Γ and log σ² to those of σ²Γ and σ², over σ²."""
    jacobian = np.eye(len(point.parameters) + 1)
    jacobian[:-1, -1] = point.parameters.vector(point.covariance)
    return jacobian


def monte_carlo_error(point: Likelihood) -> float:
    """The largest that the probes give to a variance, as a share of its standard error."""
    gradients = point.gradients
    if len(gradients) == 1:
        return 0.0
    jacobian = variance_map(point)
    influence = jacobian @ inverse(point.information)
    scatter = (gradients @ influence[:, :-1].T).var(axis=0, ddof=1) / len(gradients)
    return float(np.sqrt(scatter / np.diag(2 * influence @ jacobian.T)).max())
