"""Solving for the new records: once for a linear model, and in rounds for a generalised one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from dask.delayed import Delayed

from dask_crossed.arrays import Floats
from dask_crossed.engine.graph import Largest
from dask_crossed.engine.resident import Resident
from dask_crossed.errors import CrossedError
from dask_crossed.mixed.updating.shard import Learner, NewShard, OtherEffects
from dask_crossed.mixed.updating.sites import RecordSites, tangent_sites, tilted_sites
from dask_crossed.records.coding import CodedShards
from dask_crossed.records.cross_products import BandedProducts
from dask_crossed.solvers.conjugate import BlockJacobi
from dask_crossed.solvers.equations import CrossProducts, Equations
from dask_crossed.solvers.iterative import MAX_STEPS
from dask_crossed.solvers.shard import Shard

_T = TypeVar("_T")

# The squared relative residual at which conjugate gradients stop.
_SOLVED = 1e-16
# Newton's method moves no η by more than the first, and hands over once none moves by the second.
_LONGEST_STEP, _NEAR_MODE = 1.5, 0.1
# The sites are settled once no η moves by more than this.
_SETTLED = 1e-3
_MAX_ROUNDS = 100


class Solved(NamedTuple):
    """The working model at its last sites.

    Attributes
    ----------
    shards
        Each `NewShard`.
    gram
        YᵀV⁻¹Y, where Y is ξ's columns, X and the residuals.
    sums
        Those of the last pass.
    """

    shards: list[Delayed]
    posterior: OtherEffects
    gram: Floats
    sums: "RoundSums"


class RoundSums(NamedTuple):
    """What a pass adds up.

    Attributes
    ----------
    weight, pearson
        The sum of the sites' weights, and those of `tilted_sites`.
    move
        How far any η was from its last site.
    """

    products: BandedProducts
    weight: float
    pearson: Floats
    move: Largest


@dataclass(frozen=True)
class _Round:
    """Gives a shard its next sites, and their equations.

    Attributes
    ----------
    posterior
        That of the last sites. None in the first round.
    share
        How much of the way to go to the tilted sites. None asks for a step of Newton's.
    """

    learner: Learner
    posterior: OtherEffects | None = None
    share: float | None = None
    is_last: bool = False

    def __call__(self, new: NewShard) -> tuple[NewShard, RoundSums]:
        with np.errstate(over="ignore", invalid="ignore"):  # `_solved` refuses the result
            sites, pearson, move = self._sites(new)
            new, products = self.learner.weighted(new, sites, self.is_last)
        return new, RoundSums(products, float(sites.weights.sum()), pearson, Largest(move))

    def _sites(self, new: NewShard) -> tuple[RecordSites, Floats, float]:
        learner, values, none = self.learner, new.coded.values, np.zeros(3)
        held, raw = learner.held, learner.raw
        if not (family := held.family):
            weights = values[:, -1] ** 2 if raw.is_weighted else np.ones(len(values))
            weights, y = weights / held.residual, values[:, held.matrices.width]
            return RecordSites(new.eta, weights * (y - new.eta), weights), none, 0.0
        y, copies = raw.observations(values)
        if not (self.posterior and new.sites):
            return tangent_sites(family, y, copies, new.eta), none, math.inf
        eta = learner.means(new, self.posterior)
        moves = eta - new.sites.at
        move = float(abs(moves).max(initial=0))
        if self.share is None:
            eta = new.sites.at + np.clip(moves, -_LONGEST_STEP, _LONGEST_STEP)
            return tangent_sites(family, y, copies, eta), none, move
        variances = learner.variances(new, self.posterior)
        sites, pearson = tilted_sites(family, y, copies, new.sites, eta, variances)
        gap = float(abs(sites.at - eta).max(initial=0))
        return new.sites.towards(sites, self.share), pearson, max(move, gap)


def solve(learner: Learner, prepared: CodedShards, n_bytes: int) -> Solved:
    """`prepared` has `NewShard`s for its parts, which take about so many bytes."""
    if not learner.held.family:
        prepared.runner.announce("solving")
        return _solved(_Round(learner, is_last=True), prepared, n_bytes)
    # Newton's steps lead near the mode, and expectation propagation goes on from there.
    step, last_move = _Round(learner), math.inf
    for count in range(1, _MAX_ROUNDS + 1):
        prepared.runner.announce(f"solving, round {count}")
        solved = _solved(step, prepared, n_bytes)
        if step.is_last:
            return solved
        prepared, move = prepared._replace(parts=solved.shards), solved.sums.move.value
        if step.share is None:
            share = 1.0 if move < _NEAR_MODE else None
        else:  # all sites move at once, so they may overshoot together
            share, last_move = step.share / (2 if move > last_move else 1), move
        step = _Round(learner, solved.posterior, share, is_last=last_move < _SETTLED)
    raise _broken()


def _broken() -> CrossedError:
    return CrossedError(
        "The update did not converge, so the model is as it was. Look in the new records for an "
        "extreme response or covariate, such as 9999 for a missing value."
    )


def _solved(step: _Round, prepared: CodedShards, n_bytes: int) -> Solved:
    """One pass for the sites, and those of conjugate gradients."""
    quiet = prepared._replace(runner=replace(prepared.runner, progress=None, in_process=True))
    sums: RoundSums
    shards, sums = quiet.derive("sites", step, n_bytes)  # type: ignore[arg-type]
    layout, (gram, by_level, grams) = prepared.layout, sums.products
    if not np.isfinite(gram).all():
        raise _broken()
    equations = Equations(
        shards=_SolverShards(Resident(prepared.runner, shards)),
        products=CrossProducts(gram, by_level, layout.blocks(grams)),
        n=prepared.n,
        n_absorbed=prepared.n_absorbed,
        layout=layout,
        n_fixed=len(gram) - 1,
    )
    identities = [np.eye(width) for width in step.learner.held.widths]
    absorbed = equations.absorb(identities[0])
    if not layout.size:
        return Solved(shards, OtherEffects(absorbed.sums, []), absorbed.gram, sums)
    jacobi = BlockJacobi(equations, identities)
    right = jacobi.right_side(absorbed.sums)
    at = jacobi.solve(
        jacobi.cold_start(right.copy()), lambda at: at.sizes <= _SOLVED * at.right_sizes, MAX_STEPS
    )
    if not at.converged:
        raise _broken()
    posterior = OtherEffects(jacobi.effects(at.solution), [x.variances for x in jacobi.groups])
    return Solved(shards, posterior, absorbed.gram - at.quadratic(right), sums)


@dataclass(frozen=True)
class _SolverShards:
    """The `Shards` within `NewShard`s."""

    resident: Resident[NewShard]

    @property
    def n_passes(self) -> int:
        return self.resident.n_passes

    @property
    def parts(self) -> list[Delayed]:
        return list(self.resident.parts)

    def total(self, name: str, function: Callable[[Shard], _T]) -> _T:
        return self.resident.total(name, partial(_of_shard, function))


def _of_shard(function: Callable[[Shard], _T], new: NewShard) -> _T:
    assert new.shard is not None
    return function(new.shard)
