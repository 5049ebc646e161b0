"""The search for the covariances Γ that minimise a linear model's deviance. Here θ is Γ."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.likelihood import newton
from dask_crossed.mixed.likelihood.deviance import Profile, Score, deviances, information, score
from dask_crossed.mixed.likelihood.newton import NewtonSearch, Optimum, Point, Step
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.tolerances import LINEAR
from dask_crossed.solvers.equations import Equations, Solver
from dask_crossed.symmetric import inverse

# Beyond this ratio of variances, rounding swamps the residual.
_LARGEST_RATIO = 1e11
# Up to this many records, an exact search also starts from the boundary, wherever the deviance
# there is within so much of the optimum's.
_SMALL_FIT, _NEAR_DEVIANCE = 20_000, 10.0


@dataclass
class LinearPoint(Point):
    """Its `information` is that of the deviance with σ² profiled out.

    Attributes
    ----------
    profile
        It is deleted when the search leaves the point, to make room for the next solve.
    joint_information
        That of Γ's parameters and, last, of log σ².
    """

    profile: Profile
    joint_information: Floats

    @property
    def variance_map(self) -> Floats:
        """From changes of Γ and log σ² to those of σ²Γ and σ², over σ²."""
        jacobian = np.eye(len(self.joint_information))
        jacobian[:-1, -1] = self.score.parameters.vector(self.theta)
        return jacobian


@dataclass
class Search(NewtonSearch[LinearPoint]):
    """Finds the optimum of one model."""

    tolerances = LINEAR

    equations: Equations
    solver: Solver
    parameters: Parameters
    reml: bool
    announce: Callable[[str], None]
    _n_moves: int = 0
    _finest: float = LINEAR.probed_step

    def maximise(self, inspect: Callable[[Score], None]) -> Optimum[LinearPoint]:
        """`inspect` may refuse the model, on seeing the first score."""
        optimum = self._descend(self._start(inspect))
        if self._is_exact and not optimum.failure and self.equations.n <= _SMALL_FIT:
            return self._best_on_boundary(optimum)
        return optimum

    def profile(self, covariance: Floats, accuracy: float = 1.0) -> Profile:
        """Solve the equations at this Γ."""
        system = self.solver.solve(self.equations, self.parameters.by_group(covariance), accuracy)
        return Profile(self.equations, self.parameters, self.reml, covariance, system)

    def monte_carlo_error(self, point: LinearPoint, hessian: Floats) -> float:
        return newton.monte_carlo_error(
            point.gradients, point.joint_information, point.variance_map
        )

    @property
    def _is_exact(self) -> bool:
        return not self.solver.n_probes

    def _start(self, inspect: Callable[[Score], None]) -> LinearPoint:
        """Γ = I is some √levels standard errors from the optimum."""
        accuracy = max(math.sqrt(min(self.equations.n_levels)) / 10, 1)
        profile = self.profile(np.eye(self.parameters.size), accuracy)
        inspect(first := score(profile))
        return self._point(profile, first, accuracy)

    def _point(
        self, profile: Profile, slopes: Score, accuracy: float, near: LinearPoint | None = None
    ) -> LinearPoint:
        """The information takes a solve, unless that of a point `near` this one serves."""
        joint = near.joint_information if near else information(profile, slopes)
        cross = joint[-1, :-1]
        return LinearPoint(
            theta=profile.covariance,
            score=slopes,
            gradients=slopes.gradients,
            information=joint[:-1, :-1] - np.outer(cross, cross) / profile.freedom,
            unit=newton.natural_unit(slopes, self.equations.n_levels),
            error=0.0 if self._is_exact else accuracy,
            is_solved=profile.system.converged and (near is None or near.is_solved),
            profile=profile,
            joint_information=joint,
        )

    def _repeated(self, point: LinearPoint) -> LinearPoint:
        with suppress(AttributeError):
            del point.profile
        profile = self.profile(point.theta, point.error)
        return self._point(profile, score(profile), point.error)

    def _moved(self, start: LinearPoint, step: Step) -> LinearPoint | None:
        """Halve the step while the exact deviance rises. A probed one is too noisy to steer by."""
        self._n_moves += 1
        self.announce(f"iteration {self._n_moves}")
        accuracy = max(self.tolerances.solve_share * step.size, self._finest)
        if accuracy == self._finest:  # so that the steps cannot follow the solver's error for long
            self._finest = max(self._finest / 2, self.tolerances.exact_step)
        rounding, target = 1e-12 * start.profile.freedom, step.target
        highest = deviances(start.profile)[0] + rounding if self._is_exact else None
        del start.profile
        for _ in range(self.tolerances.max_halvings):
            with suppress(np.linalg.LinAlgError):
                profile = self.profile(target, accuracy)
                if highest is None or deviances(profile)[0] <= highest:
                    near = start if self._shares_information(start, target) else None
                    return self._point(profile, score(profile), accuracy, near)
                del profile
            target = (target + start.theta) / 2
        return None

    def _shares_information(self, point: LinearPoint, covariance: Floats) -> bool:
        counts = newton.level_counts(self.parameters, self.equations.n_levels)
        half = self.parameters.by_term(point.score.level_precision / counts, np.sqrt)
        change = float(abs(half @ (covariance - point.theta) @ half).max())
        return not self._is_exact and change < self.tolerances.same_information

    def _scoring_change(
        self, before: LinearPoint, after: LinearPoint, size: float
    ) -> Floats | None:
        """The information needs correcting only in small samples, and only near the optimum."""
        if size >= self.tolerances.local_step:
            return None
        return np.asarray(inverse(after.information) @ (after.gradient - before.gradient))

    def _arrival(self, point: LinearPoint, step: Step, size_before: float) -> LinearPoint | None:
        return point if max(step.size, point.error) <= self._last_step else None

    def _divergence(self, point: LinearPoint, step: Step) -> str | None:
        is_unbounded = abs(step.target).max() > _LARGEST_RATIO
        return "the effects fit the response almost exactly" if is_unbounded else None

    def _best_on_boundary(self, inner: Optimum[LinearPoint]) -> Optimum[LinearPoint]:
        """The best of this optimum and those on the boundary, which small data can have too."""
        ranks, best = self.parameters.ranks, inner
        highest = deviances(inner.point.profile)[0] + _NEAR_DEVIANCE
        for face in self.parameters.faces(inner.point.theta):
            profile = self.profile(face)
            if deviances(profile)[0] > highest:
                continue
            start = self._point(profile, score(profile), accuracy=0.0)
            target = self._step(start, start.information, kept=0.0).target
            if sum(ranks(target)) >= sum(ranks(inner.point.theta)):
                continue  # the search would leave the boundary, and come back to where it was
            other = self._descend(start)
            gain = deviances(best.point.profile)[0] - deviances(other.point.profile)[0]
            if not other.failure and gain > self.tolerances.exact_step:
                best = other._replace(iterations=best.iterations + other.iterations)
        return best
