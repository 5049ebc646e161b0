"""A generalised model at one value of its parameters θ, which are Γ and the family's φ.

A *round* renews the working model about a `Linearisation`, and solves it for a better one. That is
lme4's penalised iteratively reweighted least squares, with β among the unknowns. At the fixed point
the working model gives the deviance's gradient in θ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, slices
from dask_crossed.mixed.likelihood.acceleration import Anderson, CoefficientHessian, Continuation
from dask_crossed.mixed.likelihood.deviance import Profile, Score
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.other_levels import Corrections, OtherLevels
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.tolerances import GENERALISED
from dask_crossed.mixed.likelihood.working import Linearisation, Renewal, Totals, fixed_score
from dask_crossed.mixed.preparing.reweighting import Reweigher
from dask_crossed.records.coding import CodedShards
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.equations import Solver
from dask_crossed.solvers.leverages import Leverages
from dask_crossed.symmetric import positive_part, square_root


class Round(NamedTuple):
    """A working model, solved.

    Attributes
    ----------
    corrections
        What the integrals over the other groups' levels add.
    records
        The working model's, which only a final round keeps.
    solution
        The linearisation that it leads to.
    residual, distance
        How many standard errors that is from the one that it was made about, by entry and in all.
        Once the rounds have settled, `distance` is from the fixed point.
    """

    renewal: Renewal
    profile: Profile
    totals: Totals
    corrections: Corrections
    records: CodedShards | None
    solution: Linearisation
    residual: Floats
    distance: float


@dataclass
class Rounds:
    """Finds the fixed point for any θ, which is a block-diagonal matrix of Γ and then φ.

    Attributes
    ----------
    family
        With the φ of the latest round.
    parameters
        Those of Γ.
    ridge, centre
        The precision and the mean of a wide prior on the whitened β, which keeps it finite where
        the responses are separated.
    """

    reweigher: Reweigher
    solver: Solver
    approximation: type[Renewal]
    family: Family
    parameters: Parameters
    centre: Floats
    others: OtherLevels
    announce: Callable[[str], None]
    ridge: float = GENERALISED.ridges[0]
    n_taken: int = 0
    _leverages: Leverages | None = None

    def __post_init__(self) -> None:
        self.restart(self.ridge)

    def restart(self, ridge: float) -> None:
        """Go on with this ridge, and forget what the rounds with another have shown."""
        self.ridge, self._mixer, self._path = ridge, Anderson(), Continuation()
        self._hessian, self._contraction = CoefficientHessian(len(self.centre)), 1.0
        self._ended: tuple[Linearisation, float] | None = None

    def start(self) -> tuple[Floats, Linearisation]:
        """Γ = I, and the fit with no effects."""
        layout = self.reweigher.layout
        theta = block_diag(np.eye(self.parameters.size), np.diag(self.family.parameters))
        effects = np.zeros((layout.size, self.approximation.n_responses))
        variances = np.zeros((layout.size, max(layout.widths, default=0)))
        return theta, Linearisation(self.centre, effects, variances)

    def predicted(self, theta: Floats, start: Floats, about: Linearisation) -> Linearisation:
        """A guess at the fixed point of θ, given that of another."""
        if np.array_equal(theta, start):
            return about
        predicted = _unflat(self._path.predicted(theta, start, _flat(about)), about)
        return self._damped(about, predicted) or predicted

    def follow(self, theta: Floats, start: Floats, about: Linearisation, tolerance: float) -> Round:
        """Settle at θ, from that guess."""
        done = self.settle(theta, self.predicted(theta, start, about), tolerance)
        self._path.add(theta, _flat(done.solution))
        return done

    def settle(
        self,
        theta: Floats,
        about: Linearisation,
        tolerance: float,
        perturbation: Floats | float = 0.0,
        is_final: bool = False,
    ) -> Round:
        """Take rounds until the fixed point is within so many standard errors.

        The error that a round leaves is taken to be its move times the *contraction*, which is the
        ratio of the last two moves. A `perturbation` is added to β's score, to see how β responds.
        """
        # True leverages are those of the round before, so the first has those of another θ.
        n_stale = int(self._leverages is not None) if self.n_taken else GENERALISED.rough_rounds
        self._mixer.forget_point()
        self._hessian.forget_point()
        distances: list[float] = []
        n_steady, last_residual = 0, np.empty(0)
        accuracy = tolerance * GENERALISED.solve_share / GENERALISED.settled_share
        # Rounds that go on from where the last ones ended show how fast those were converging.
        ended = None if np.any(perturbation) else self._ended
        earlier = [ended[1]] if ended and ended[0] is about else []
        while True:
            done = self.take(theta, about, accuracy, perturbation, is_final)
            distances.append(done.distance)
            fresh = distances[n_stale:]
            if fresh and (before := [*earlier, *fresh[:-1]]):
                ratio = done.distance / (before[-1] + 1e-300)
                lucky = self._contraction / GENERALISED.contraction_gain
                self._contraction = np.clip(ratio, max(lucky, GENERALISED.least_contraction), 1)
            error = done.distance * self._contraction
            if fresh and (error <= tolerance or _has_stalled(fresh)):
                self._ended = done.solution, done.distance
                return done._replace(distance=error)
            if len(fresh) > 1:
                is_steady = fresh[-1] < fresh[-2] or done.residual @ last_residual > 0
                n_steady = n_steady + 1 if is_steady else 0
            # Under separation, or with a long-tailed covariate, β needs ever longer steps.
            radius = 2.0 ** max(n_steady - GENERALISED.steady_rounds, 0)
            about, last_residual = self._next(done, radius, is_stale=not fresh), done.residual
            del done  # and its shards, before the next are made

    def take(
        self,
        theta: Floats,
        about: Linearisation,
        accuracy: float,
        perturbation: Floats | float,
        is_final: bool,
    ) -> Round:
        """One round."""
        self.n_taken += 1
        self.announce(f"round {self.n_taken}")
        size, layout = self.parameters.size, self.reweigher.layout
        covariance = theta[:size, :size]
        self.family = replace(self.family, parameters=np.diag(theta)[size:])
        roots = list(map(square_root, self.parameters.by_group(covariance)))
        about = about._replace(variances=_feasible(layout, about.variances))
        is_rough = self.n_taken <= GENERALISED.rough_rounds
        renewal = self.approximation(
            columns=self.reweigher.columns,
            family=self.family,
            layout=layout,
            roots=roots,
            about=about,
            is_rough=is_rough,
            is_final=is_final,
        )
        if renewal.integrates and not is_rough:
            beliefs = self.others.beliefs(about.variances, roots, self.family, is_final)
            renewal = replace(renewal, beliefs=beliefs, is_nested=self.others.is_nested)
        elif not renewal.integrates:
            renewal = replace(renewal, leverages=self._leverages)
        equations, totals, messages, records = self.reweigher.reweigh(renewal, is_final)
        system = self.solver.solve(equations, self.parameters.by_group(covariance), accuracy)
        penalised = self._penalised(system.gram, about, perturbation)
        profile = Profile(equations, self.parameters, False, covariance, system, penalised)
        if not renewal.integrates and layout.size:
            self._leverages = system.leverages()

        p = equations.n_fixed
        root, step = profile.combinations[:p, :p], -profile.combinations[:p, -1]
        corrections = self.others.corrections(profile, renewal.beliefs, messages)
        residual = _residual(profile, about, corrections.variances)
        distance = _distance(residual, corrections.moves, p, layout.size)
        is_telling = np.linalg.norm(residual[:p]) > distance / 2 and not renewal.is_rough
        if self._hessian.learn(about.coefficients, step, root, bool(is_telling)):
            self._mixer = Anderson()
        step = self._hessian.shortened(step, root)
        effects = system.effects[:, p:].copy()
        effects[:, -1] -= system.effects[:, :p] @ step
        solution = Linearisation(about.coefficients + step, effects, corrections.variances)
        return Round(renewal, profile, totals, corrections, records, solution, residual, distance)

    def derivatives(self, done: Round) -> tuple[Score, Floats]:
        """The working model's score, and the deviance's gradient by each probe or just once."""
        profile, totals = done.profile, done.totals
        slopes, extra = self.approximation.score(profile)
        extra += block_diag(totals.absorbed_gradient, *done.corrections.gradients)
        of_covariance = slopes.gradients + self.parameters.vector(extra)
        of_family = np.tile(totals.gradient, (len(of_covariance), 1))
        return slopes, np.hstack([of_covariance, of_family])

    def _penalised(
        self, gram: Floats, about: Linearisation, perturbation: Floats | float
    ) -> Floats:
        """YᵀV⁻¹Y with the ridge, and with β's whole score for the last response's."""
        p, penalised = len(self.centre), gram.copy()
        penalised[:p, :p] += self.ridge * np.eye(p)
        of_ridge = self.ridge * (self.centre - about.coefficients)
        penalised[:p, -1] = penalised[-1, :p] = fixed_score(gram, p) + of_ridge + perturbation
        return penalised

    def _next(self, done: Round, radius: float, is_stale: bool) -> Linearisation:
        """The solution, mixed with the earlier ones, and damped if it is far."""
        about, solution = done.renewal.about, done.solution
        damped = self._damped(about, solution, radius)
        if not is_stale:
            mixed = self._mixer.mix(_flat(damped or solution), done.residual, is_far=bool(damped))
            solution = _unflat(mixed, solution)
            damped = None if damped else self._damped(about, solution, radius)
        return damped or solution

    def _damped(
        self, about: Linearisation, target: Linearisation, radius: float = 1.0
    ) -> Linearisation | None:
        """Cut each part's move of η beyond the radius to about its logarithm. None if none is.

        The sites hold only near the η where they were made.
        """

        def shares(moves: Floats) -> Floats:
            excess = np.maximum(moves / radius, 1)
            return np.asarray((1 + np.log(excess)) / excess)

        step = target.coefficients - about.coefficients
        if (move := float(self.reweigher.bound_on_moves(step))) > radius:
            ends = about.coefficients, target.coefficients
            move = self.reweigher.largest_move(*ends, self.family.clipped)
        fixed_share = shares(np.array(move))
        effects, least = target.effects - about.effects, fixed_share
        for rows in self.reweigher.layout.split(effects):
            level_shares = shares(np.linalg.norm(rows[:, :, -1:], axis=1, keepdims=True))
            rows *= level_shares
            least = min(least, level_shares.min())
        if least == 1:
            return None
        coefficients = about.coefficients + fixed_share * step
        return Linearisation(coefficients, about.effects + effects, target.variances)


def _feasible(layout: EffectsLayout, variances: Floats) -> Floats:
    """Mixing and continuation extrapolate, which can take a variance below 0."""
    if variances.shape[1] == 1:
        return np.maximum(variances, 0)
    return layout.banded([positive_part(blocks) for blocks in layout.blocks(variances)])


def _has_stalled(distances: list[float]) -> bool:
    is_stuck = len(distances) - 1 - int(np.argmin(distances)) >= GENERALISED.stalled_rounds
    is_noise = is_stuck and distances[-1] < GENERALISED.stalled_distance
    return is_noise or len(distances) >= GENERALISED.max_rounds


def _flat(linearisation: Linearisation) -> Floats:
    return np.concatenate([part.ravel() for part in linearisation])


def _unflat(vector: Floats, like: Linearisation) -> Linearisation:
    pairs = zip(slices(part.size for part in like), like, strict=True)
    return Linearisation(*(vector[at].reshape(part.shape) for at, part in pairs))


def _residual(profile: Profile, about: Linearisation, variances: Floats) -> Floats:
    """A round's move, with each entry in about the units of a standard error.

    The effects' move is taken at the old β, which makes it independent of β's own. A variance of η
    acts on the mean response about as half of it would if it were added to η. A record's weight
    counts as 1 at most: a heavier one is so nearly Gaussian that its site need not be exact.
    """
    system, equations = profile.system, profile.equations
    p = equations.n_fixed
    step = -profile.combinations[:p, -1]
    moves = [system.effects[:, p:] - about.effects, (variances - about.variances) / 2]
    precisions = [
        np.minimum(abs(np.einsum("laa->la", blocks)), equations.n / len(blocks)).ravel()
        for blocks in system.schur_diagonal
    ]
    scaled = np.sqrt(np.concatenate([[], *precisions]))[:, None] * np.hstack(moves)
    return np.append(np.linalg.solve(profile.combinations[:p, :p], step), scaled)


def _distance(residual: Floats, of_beliefs: float, p: int, q: int) -> float:
    """What a residual could do to an estimate, in standard errors.

    An estimate sums over the levels, so a move of only a few counts for little. Such moves never
    quite end, since a level's integral jumps where its number of nodes changes.
    """
    of_levels = (abs(residual[p:]).sum() + of_beliefs) / math.sqrt(max(q, 1))
    return math.hypot(float(np.linalg.norm(residual[:p])), of_levels)
