"""A generalised model at one value of its parameters θ, which are Γ and the family's φ.

A *round* renews the working model about a `Linearisation`, and solves it for a better one. That is
lme4's penalised iteratively reweighted least squares, with β among the unknowns. At the fixed point
the working model gives the deviance's gradient in θ.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, slices
from dask_crossed.mixed.likelihood.deviance import Profile, Score, score
from dask_crossed.mixed.likelihood.families import Family
from dask_crossed.mixed.likelihood.parameters import Parameters
from dask_crossed.mixed.likelihood.working import Laplace, Linearisation, Renewal, Totals
from dask_crossed.mixed.records.reweighting import Reweigher
from dask_crossed.mixed.solvers.blocks import woodbury_by_group
from dask_crossed.mixed.solvers.equations import Solver
from dask_crossed.mixed.solvers.leverages import KnownLeverages, Leverages
from dask_crossed.mixed.solvers.symmetric import square_root

MAX_ROUNDS = 100
# The first rounds only bring η near, so they need no quadrature.
_ROUGH_ROUNDS = 2
# The precision of a prior on the whitened β, about its start. It moves an ordinary estimate by far
# less than the search's tolerance, and keeps one finite where the responses are separated.
RIDGE = 1e-5
# What is left after a round is taken to be the share of its move that the last two rounds showed,
# and at least this.
_LEAST_CONTRACTION = 0.05
# A solve is this many times finer than the round needs to be.
_SOLVE_MARGIN = 5
# A move of η beyond this is damped, as the sites hold only near the η where they were made.
_TRUSTED_MOVE = 1.0
# After so many rounds that each came nearer, the trusted move doubles with every further one.
_STEADY_ROUNDS = 6
# Rounds that stop improving for so long, this near the fixed point, have reached their rounding.
_STALLED_ROUNDS, _STALLED_DISTANCE = 4, 0.02
# One level's own move counts as this share of itself.
_OWN_SHARE = 0.03
_MIXING_DEPTH, _PATH_DEPTH = 5, 4
# Changes of a variance are relative to it, or to this if it is smaller.
_PATH_SCALE = 0.1


class Round(NamedTuple):
    """A working model, solved.

    Attributes
    ----------
    solution
        The linearisation that it leads to.
    distance
        How many standard errors that is from the one that it was made about; or, once the rounds
        have settled, from the fixed point.
    """

    renewal: Renewal
    profile: Profile
    totals: Totals
    solution: Linearisation
    distance: float


@dataclass
class Rounds:
    """Finds the fixed point for any θ, which is a block-diagonal matrix of Γ and then φ.

    Attributes
    ----------
    parameters
        Those of Γ.
    centre
        The β at which the ridge has its centre.
    """

    reweigher: Reweigher
    solver: Solver
    rule: type[Renewal]
    family: Family
    parameters: Parameters
    centre: Floats
    announce: Callable[[str], None]
    n_taken: int = 0
    _contraction: float = 1.0
    _leverages: Leverages | None = None
    _mixer: "_Anderson" = field(default_factory=lambda: _Anderson())
    _path: "_Path" = field(default_factory=lambda: _Path())

    def start(self) -> tuple[Floats, Linearisation]:
        """Γ = I, and the fit with no effects."""
        layout = self.reweigher.layout
        theta = block_diag(np.eye(self.parameters.size), np.diag(self.family.parameters))
        effects = np.zeros((layout.size, self.rule.n_responses))
        variances = np.zeros((layout.size, max(layout.widths, default=0)))
        return theta, Linearisation(self.centre, effects, variances)

    def follow(self, theta: Floats, start: Floats, about: Linearisation, tolerance: float) -> Round:
        """Settle at θ, given the fixed point at another."""
        predicted = self._path.predicted(theta, start, about)
        done = self.settle(theta, self._damped(about, predicted) or predicted, tolerance)
        self._path.add(theta, done.solution)
        return done

    def settle(
        self, theta: Floats, about: Linearisation, tolerance: float, tilt: Floats | float = 0.0
    ) -> Round:
        """Take rounds until the fixed point is within so many standard errors.

        `tilt` is added to β's score, which shows how β responds.
        """
        # Laplace's rule takes Ω from the round before, so its first has that of another θ.
        n_stale = int(self.rule is Laplace and bool(len(self.reweigher.layout)))
        n_stale = n_stale if self.n_taken else _ROUGH_ROUNDS
        self._mixer.forget_point()
        distances: list[float] = []
        while True:
            done = self.take(theta, about, tolerance / _SOLVE_MARGIN, tilt)
            distances.append(done.distance)
            fresh = distances[n_stale:]
            if len(fresh) > 1:
                self._contraction = np.clip(fresh[-1] / (fresh[-2] + 1e-300), _LEAST_CONTRACTION, 1)
            error = done.distance * self._contraction
            if fresh and (error <= tolerance or _has_stalled(fresh)):
                return done._replace(distance=error)
            about = self._next(done, _trusted_move(distances), is_stale=not fresh)
            del done  # and its shards, before the next are made

    def take(
        self,
        theta: Floats,
        about: Linearisation,
        accuracy: float,
        tilt: Floats | float = 0.0,
    ) -> Round:
        """One round."""
        self.n_taken += 1
        self.announce(f"round {self.n_taken}")
        size, layout = self.parameters.size, self.reweigher.layout
        covariance = theta[:size, :size]
        root, *roots = map(square_root, self.parameters.by_group(covariance))
        rough = KnownLeverages(about.variances, layout.positions()) if layout.size else None
        renewal = self.rule(
            columns=self.reweigher.columns,
            family=replace(self.family, parameters=np.diag(theta)[size:]),
            root=root,
            about=about,
            leverages=self._leverages or rough,
            is_rough=self.n_taken <= _ROUGH_ROUNDS,
        )
        equations, totals = self.reweigher.equations(renewal, renewal.working_columns)
        system = self.solver.solve(equations, self.parameters.by_group(covariance), accuracy)
        penalty = self._penalty(system.gram, about, tilt)
        profile = Profile(equations, self.parameters, False, covariance, system, penalty)
        if self.rule is Laplace and layout.size:
            self._leverages = system.leverages()

        p, residual = equations.n_fixed, profile.combinations[:, -1]
        alone = [group.variances for group in woodbury_by_group(system.schur_diagonal, roots)]
        solution = Linearisation(
            coefficients=about.coefficients - residual[:p],
            effects=np.column_stack([system.effects[:, p:-1], system.effects @ residual]),
            variances=layout.banded(alone),
        )
        distance = _distance(_residual(profile, about, solution), p, layout.size)
        return Round(renewal, profile, totals, solution, distance)

    def derivatives(self, done: Round) -> tuple[Score, Floats]:
        """The working model's score, and the deviance's gradient by each probe or just once."""
        profile, totals = done.profile, done.totals
        extra = np.zeros(profile.covariance.shape)
        if self.rule is Laplace:
            # With f for the sums of the second response, the term to add is (f eᵀ + e fᵀ) / 2.
            residual = profile.combinations[:, -1]
            half = np.eye(len(residual))[-2] / 2
            slopes = score(profile, np.column_stack([residual + half, residual - half, residual]))
            extra += (slopes.squares[0] - slopes.squares[1]) / 2
        else:
            slopes = score(profile, profile.combinations[:, -1:])
        absorbed = self.parameters.groups[0]
        extra[absorbed, absorbed] += totals.absorbed_gradient
        of_covariance = slopes.gradients + self.parameters.vector(extra)
        of_family = np.tile(totals.gradient, (len(of_covariance), 1))
        return slopes, np.hstack([of_covariance, of_family])

    def _penalty(self, gram: Floats, about: Linearisation, tilt: Floats | float) -> Floats:
        """What to add to YᵀV⁻¹Y: the ridge, the tilt, and Laplace's term in β's score."""
        p, penalty = len(self.centre), np.zeros(gram.shape)
        penalty[:p, :p] = RIDGE * np.eye(p)
        pull = tilt - RIDGE * (about.coefficients - self.centre) - gram[:p, p:-1].sum(axis=1) / 2
        penalty[:p, -1] = penalty[-1, :p] = pull
        return penalty

    def _next(self, done: Round, trusted: float, is_stale: bool) -> Linearisation:
        """The solution: damped if it is far, and otherwise mixed with the earlier ones."""
        about, solution = done.renewal.about, done.solution
        if damped := self._damped(about, solution, trusted):
            self._mixer = _Anderson()
            return damped
        if is_stale:
            return solution
        mixed = self._mixer.mix(_flat(solution), _residual(done.profile, about, solution))
        proposal = _unflat(mixed, solution)
        return self._damped(about, proposal, trusted) or proposal

    def _damped(
        self, about: Linearisation, target: Linearisation, trusted: float = _TRUSTED_MOVE
    ) -> Linearisation | None:
        """Each part's move of η is cut to about its logarithm. None if all are small."""

        def shares(moves: Floats) -> Floats:
            excess = np.maximum(moves / trusted, 1)
            return np.asarray((1 + np.log(excess)) / excess)

        step = target.coefficients - about.coefficients
        fixed_share = shares(np.array(self.reweigher.largest_move(step, above=trusted)))
        effects, least = target.effects - about.effects, fixed_share
        for rows in self.reweigher.layout.split(effects):
            level_shares = shares(np.linalg.norm(rows[:, :, -1:], axis=1, keepdims=True))
            rows *= level_shares
            least = min(least, level_shares.min())
        if least == 1:
            return None
        coefficients = about.coefficients + fixed_share * step
        return Linearisation(coefficients, about.effects + effects, target.variances)


def _has_stalled(distances: list[float]) -> bool:
    n_since_nearest = len(distances) - 1 - int(np.argmin(distances))
    is_rounding = n_since_nearest >= _STALLED_ROUNDS and distances[-1] < _STALLED_DISTANCE
    return is_rounding or len(distances) >= MAX_ROUNDS


def _trusted_move(distances: list[float]) -> float:
    """Under separation the rounds head steadily outwards, and need ever longer steps."""
    rises = [k for k, (old, new) in enumerate(pairwise(distances), 1) if new >= old]
    n_steady = len(distances) - max(rises, default=0)
    return _TRUSTED_MOVE * 2.0 ** max(n_steady - _STEADY_ROUNDS, 0)


def _flat(linearisation: Linearisation) -> Floats:
    return np.concatenate([part.ravel() for part in linearisation])


def _unflat(vector: Floats, like: Linearisation) -> Linearisation:
    pairs = zip(slices(part.size for part in like), like, strict=True)
    return Linearisation(*(vector[at].reshape(part.shape) for at, part in pairs))


def _residual(profile: Profile, about: Linearisation, solution: Linearisation) -> Floats:
    """A round's move, with each entry in about the units of a standard error.

    The effects' move is taken at the old β, which makes it independent of β's own. A variance of η
    acts on the mean response about as half of it would if it were added to η. A record's weight
    counts as 1 at most: a heavier one is so nearly Gaussian that its site need not be exact.
    """
    system, equations = profile.system, profile.equations
    p, step = equations.n_fixed, solution.coefficients - about.coefficients
    moves = [system.effects[:, p:] - about.effects, (solution.variances - about.variances) / 2]
    precisions = [
        np.minimum(abs(np.einsum("laa->la", blocks)), equations.n / len(blocks)).ravel()
        for blocks in system.schur_diagonal
    ]
    scaled = np.sqrt(np.concatenate([[], *precisions]))[:, None] * np.hstack(moves)
    return np.append(np.linalg.solve(profile.combinations[:p, :p], step), scaled)


def _distance(residual: Floats, p: int, q: int) -> float:
    """What a residual could do to an estimate, in standard errors.

    An estimate sums over the levels, so a move of only a few counts for little. Such moves never
    quite end, since a level's integral jumps where its number of nodes changes.
    """
    moves = abs(residual[p:])
    of_levels = max(moves.sum() / math.sqrt(max(q, 1)), _OWN_SHARE * moves.max(initial=0))
    return math.hypot(float(np.linalg.norm(residual[:p])), of_levels)


class _Path:
    """Predicts the fixed point at a new θ from those at the last few."""

    def __init__(self) -> None:
        self._points: deque[tuple[Floats, Floats]] = deque(maxlen=_PATH_DEPTH + 1)

    def add(self, theta: Floats, about: Linearisation) -> None:
        if self._points and np.array_equal(self._points[-1][0], theta):
            self._points.pop()
        self._points.append((theta, _flat(about)))

    def predicted(self, theta: Floats, start: Floats, about: Linearisation) -> Linearisation:
        """`about` is the fixed point at `start`."""
        scales = (np.diag(start) + np.diag(theta) + _PATH_SCALE) ** -0.5
        relative, secants = np.outer(scales, scales), list(pairwise(self._points))
        steps = np.array([(relative * (new[0] - old[0])).ravel() for old, new in secants])
        if not secants:
            return about
        # A long step is the less linear, so a ridge that grows with it prefers the short ones.
        lengths = np.linalg.norm(steps, axis=1)
        gram = steps @ steps.T + np.diag(lengths**2 * (1e-4 + lengths**2 / 4) + 1e-300)
        shares = np.linalg.solve(gram, steps @ (relative * (theta - start)).ravel())
        move = sum(
            share * (new[1] - old[1]) for share, (old, new) in zip(shares, secants, strict=True)
        )
        return _unflat(_flat(about) + move, about)


class _Anderson:
    """Anderson's mixing (Walker and Ni, 2011). Its secants outlive a change of θ."""

    def __init__(self) -> None:
        self._secants: deque[tuple[Floats, Floats]] = deque(maxlen=_MIXING_DEPTH)
        self._last: tuple[Floats, Floats] | None = None

    def forget_point(self) -> None:
        self._last = None

    def mix(self, image: Floats, residual: Floats) -> Floats:
        """The combination of this image and the earlier ones whose residual would be least."""
        if self._last:
            if np.linalg.norm(residual) > np.linalg.norm(self._last[1]):
                self._secants.clear()  # they have misled
            change = residual - self._last[1]
            if scale := np.linalg.norm(change):
                self._secants.append(((image - self._last[0]) / scale, change / scale))
        self._last = image, residual
        if not self._secants:
            return image
        images, changes = map(np.array, zip(*self._secants, strict=True))
        # The ridge keeps nearly parallel secants from magnifying their errors.
        gram = changes @ changes.T + 1e-3 * np.eye(len(changes))
        mixed: Floats = image - np.linalg.solve(gram, changes @ residual) @ images
        return mixed
