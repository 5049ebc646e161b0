"""The search for the parameters θ of a generalised model: Γ, and then the family's φ.

The working model's information leaves out that the sites move with θ, which on rare events is most
of the matter. So the search relies on its secants.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, Mask
from dask_crossed.mixed.likelihood import newton
from dask_crossed.mixed.likelihood.deviance import Score, information, score
from dask_crossed.mixed.likelihood.newton import UNSOLVED, NewtonSearch, Optimum, Point, Step
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.rounds import Round, Rounds
from dask_crossed.mixed.likelihood.separation import is_ridge_in_the_way
from dask_crossed.mixed.likelihood.tolerances import GENERALISED
from dask_crossed.mixed.likelihood.working import Linearisation
from dask_crossed.symmetric import inverse


@dataclass
class GeneralisedPoint(Point):
    """Its `information` is the working model's for Γ, and the records' for φ.

    Attributes
    ----------
    about
        The fixed point of the rounds.
    """

    about: Linearisation

    def scoring_step(self, is_free: Mask) -> Floats:
        """Minus Fisher's step. Unlike the gradient, it stays nearly linear in θ far from here."""
        step, information = np.zeros(len(is_free)), self.information[np.ix_(is_free, is_free)]
        step[is_free] = inverse(information) @ self.gradient[is_free]
        return step


class GeneralisedSearch(NewtonSearch[GeneralisedPoint]):
    """Finds the optimum of one model. Each of the family's parameters is a term of width 1."""

    tolerances = GENERALISED

    def __init__(self, rounds: Rounds) -> None:
        self.rounds, self.solver = rounds, rounds.solver
        self.parameters = Parameters(
            [*rounds.parameters.widths, [1] * len(rounds.family.parameters)]
        )

    def maximise(self, inspect: Callable[[Score], None]) -> Optimum[GeneralisedPoint]:
        """`inspect` may refuse the model, on seeing the first score."""
        optimum = self._descend(self._start(inspect))
        return optimum._replace(failure=optimum.failure or self._unsolved(optimum.point))

    def monte_carlo_error(self, point: GeneralisedPoint, hessian: Floats) -> float:
        free = np.flatnonzero(self.are_free(point))
        if not len(free):
            return 0.0
        gradients, hessian = point.gradients[:, free], hessian[np.ix_(free, free)]
        return newton.monte_carlo_error(gradients, hessian, np.eye(len(free)))

    def _start(self, inspect: Callable[[Score], None]) -> GeneralisedPoint:
        """Γ = I is some √levels standard errors from the optimum."""
        theta, about = self.rounds.start()
        tolerance = self.tolerances.settled_share * math.sqrt(min(self.rounds.reweigher.n_levels))
        done = self.rounds.follow(theta, theta, about, tolerance)
        inspect(score(replace(done.profile, penalised_gram=None)))
        return self._point(theta, done)

    def _at(self, theta: Floats, start: GeneralisedPoint, tolerance: float) -> GeneralisedPoint:
        rounds = self.rounds
        done = rounds.follow(theta, start.theta, start.about, tolerance)
        for ridge in self.tolerances.ridges:
            if ridge < rounds.ridge and is_ridge_in_the_way(rounds, done):
                about = done.solution
                del done  # and its shards
                rounds.restart(ridge)
                done = rounds.follow(theta, theta, about, tolerance)
        return self._point(theta, done)

    def _point(self, theta: Floats, done: Round) -> GeneralisedPoint:
        slopes, gradients = self.rounds.derivatives(done)
        working, of_family = information(done.profile, slopes)[:-1, :-1], done.totals.information
        unit = newton.natural_unit(slopes, self.rounds.reweigher.n_levels)
        return GeneralisedPoint(
            theta=theta,
            score=slopes,
            gradients=gradients,
            information=block_diag(working, of_family),
            unit=block_diag(unit, np.diag((np.diag(of_family) + 1e-100) ** -0.25)),
            error=done.distance,
            is_solved=done.profile.system.converged,
            about=done.solution,
        )

    def _step(self, point: GeneralisedPoint, hessian: Floats, kept: Floats | float) -> Step:
        """θ's growth is bounded, and most families' φ must stay above 0."""
        theta, tolerances = point.theta, self.tolerances
        if not self.rounds.family.has_limit:
            is_of_family = np.arange(len(theta)) >= self.rounds.parameters.size
            kept = np.where(is_of_family, tolerances.kept_share, kept)
        target, size, _ = super()._step(point, hessian, kept)
        scale = self.parameters.by_term(theta, lambda x: (tolerances.growth * abs(x) + 1) ** -0.5)
        if (excess := np.linalg.eigvalsh(scale @ (target - theta) @ scale)[-1]) > 1:
            target, size = theta + (target - theta) / excess, size / excess
        return Step(target, size, hessian)

    def _working_size(self, point: GeneralisedPoint, step: Step) -> float:
        """The step's size in the units of the rounds' errors."""
        return max(step.size, self._last_step) * error_ratio(point, step.hessian)

    def _moved(self, start: GeneralisedPoint, step: Step) -> GeneralisedPoint:
        """Halve the step while the slope at its end says that it went over twice too far."""
        target, size = step.target, self._working_size(start, step)
        for _ in range(self.tolerances.max_halvings):
            reached = self._at(target, start, self.tolerances.settled_share * size)
            slopes = start.information @ np.add(*self._scoring_steps(start, reached))
            is_noise = size < start.error + reached.error
            if is_noise or slopes @ self.parameters.vector(target - start.theta) <= 0:
                break
            target, size = (target + start.theta) / 2, size / 2
        return reached

    def _repeated(self, point: GeneralisedPoint) -> GeneralisedPoint:
        return self._at(point.theta, point, point.error)

    def _refined(self, point: GeneralisedPoint, step: Step) -> GeneralisedPoint | None:
        size = self._working_size(point, step)
        if point.error <= self.tolerances.trusted_share * size:
            return None
        finer = self._at(point.theta, point, self.tolerances.settled_share * size)
        return finer if finer.error < point.error / 2 else None

    def _scoring_change(
        self, before: GeneralisedPoint, after: GeneralisedPoint, size: float
    ) -> Floats:
        return np.asarray(np.subtract(*self._scoring_steps(after, before)))

    def _scoring_steps(self, *points: GeneralisedPoint) -> list[Floats]:
        return [point.scoring_step(self.are_free(*points)) for point in points]

    def are_free(self, *points: GeneralisedPoint) -> Mask:
        """All parameters but those of a variance held at 0, whose gradient can dwarf the rest."""
        is_held = np.all([np.diag(point.theta) == 0 for point in points], axis=0)
        return np.asarray(~self.parameters.basis[:, is_held].any(axis=(1, 2)))

    def _arrival(
        self, point: GeneralisedPoint, step: Step, size_before: float
    ) -> GeneralisedPoint | None:
        """With probes, the last step is taken with no round to check it if the steps shrink fast.

        The optimum then has the derivatives from before that step.
        """
        largest_error, next_size = self.tolerances.largest_error, step.size**2 / size_before
        if self.solver.n_probes and step.size < largest_error and next_size < self._last_step / 2:
            about = self.rounds.predicted(step.target, point.theta, point.about)
            return replace(point, theta=step.target, about=about)
        return point if step.size < max(self._last_step, min(point.error, largest_error)) else None

    def _divergence(self, point: GeneralisedPoint, step: Step) -> str | None:
        rounds, size = self.rounds, self.rounds.parameters.size
        variance = min(point.theta[:size, :size].max(), step.target[:size, :size].max())
        if variance > rounds.approximation.largest_variance:
            return "a variance grows without bound, as the levels alone fit the response exactly"
        if rounds.n_taken > 10 * self.tolerances.max_rounds:
            return f"it was still moving after {rounds.n_taken} rounds"
        return None

    def _unsolved(self, point: GeneralisedPoint) -> str | None:
        if point.error > self.tolerances.largest_error:
            return f"the effects were still moving after {self.tolerances.max_rounds} rounds"
        return None if point.is_solved else UNSOLVED


def error_ratio(point: GeneralisedPoint, hessian: Floats) -> float:
    """The working model's standard errors over the true ones, at the least.

    The rounds' errors are in the first, so they must be this much finer.
    """
    ratios = np.linalg.eigvals(inverse(point.information) @ hessian).real
    return float(np.clip(ratios.min(), 1e-4, 1) ** 0.5)
