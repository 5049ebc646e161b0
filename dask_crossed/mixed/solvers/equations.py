"""The equations that are left once the largest group is absorbed.

With A_i the shrinker of absorbed level i,

    M = I − Z_a diag(A_i) Z_aᵀ        C = BᵀMB        Ω = (C + Γ_B⁻¹)⁻¹        V⁻¹ = M − MBΩBᵀM

A solver stands for Ω. Each method here is one pass over the shards, in which only vectors with a
line for each effect of the other groups travel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from dask_crossed.arrays import Codes, Floats, frozen
from dask_crossed.mixed.kernels import cells, products
from dask_crossed.mixed.solvers.blocks import LevelVariances, Shrinkage, Stack, flat, times
from dask_crossed.mixed.solvers.shard import Padded, Shard

_T = TypeVar("_T")


class Shards(Protocol):
    """The shards, wherever they are."""

    def total(self, name: str, function: Callable[[Shard], _T]) -> _T:
        """The sum of a function over them. Tuples and lists are added item by item."""


class Absorbed(NamedTuple):
    """YᵀMY, BᵀMY and Σ log |I + N_iΓ_a|."""

    gram: Floats
    sums: Floats
    log_determinant: float


class Spread(Protocol):
    """K_iΩK_iᵀ, with K_i = Z_iᵀB: what the other effects' errors bring into a level's sums."""

    @property
    def n_columns(self) -> int:
        """How many working columns it takes."""

    def by_level(self, chunk: Shard) -> Floats:
        """A block for each level."""

    def summed(self, chunk: Shard, remainders: Floats) -> Floats:
        """Σ R_i K_iΩK_iᵀ R_iᵀ, once for each probe or just once."""


class System(Protocol):
    """The equations, solved for one value of the covariances.

    Attributes
    ----------
    gram, effects, sums
        YᵀV⁻¹Y, ΩBᵀMY and BᵀV⁻¹Y.
    converged
        Whether every solve so far has reached its accuracy.
    """

    gram: Floats
    effects: Floats
    sums: Floats
    converged: bool

    @property
    def spread(self) -> Spread:
        """For the absorbed levels."""

    def reduced(self, vectors: Floats) -> Floats:
        """C vectors."""

    def remaining(self, gram: Floats, sums: Floats) -> Floats:
        """FᵀV⁻¹F to a few digits, given FᵀMF and BᵀMF."""

    def traces(self) -> list[Floats]:
        """For each group in B, Σ Z_lᵀV⁻¹Z_l: once for each probe, or just once."""

    def variances(self) -> list[LevelVariances]:
        """For each group in B."""

    def log_determinants(self) -> Floats:
        """Log |V|, once for each probe or just once."""


class Solver(Protocol):
    """A way to solve the equations.

    Attributes
    ----------
    n_probes
        0 if it is exact.
    """

    equations: "Equations"
    n_probes: int

    def at(self, covariances: Sequence[Floats], accuracy: float) -> System:
        """Solve for each group's Γ, well enough to place the optimum to so many standard errors."""


@dataclass(frozen=True)
class Equations:
    """The shards, and what does not depend on the covariances.

    Attributes
    ----------
    gram, sums, grams
        YᵀY, BᵀY, and Z_lᵀZ_l for the levels of each group in B.
    """

    shards: Shards
    n: int
    n_absorbed: int
    stack: Stack
    gram: Floats
    sums: Floats
    grams: list[Floats]

    @property
    def n_levels(self) -> tuple[int, ...]:
        return self.n_absorbed, *self.stack.counts

    def absorb(self, root: Floats) -> Absorbed:
        """For Γ_a = root rootᵀ, as in all the methods."""
        taken = self.shards.total("absorb", partial(_absorb, root, self.stack.size))
        return Absorbed(self.gram - taken.gram, self.sums - taken.sums, taken.log_determinant)

    def matrix(self, root: Floats) -> Floats:
        """C, whole."""
        return self.shards.total("matrix", partial(_matrix, root, self.stack.size))

    def diagonal(self, root: Floats) -> list[Floats]:
        """C's blocks on the diagonal, group by group."""
        stack = self.stack
        within = [np.tile(np.arange(d), n) for n, d in zip(stack.counts, stack.widths, strict=True)]
        positions = np.concatenate(within).astype(np.int32)
        taken = stack.split(self.shards.total("diagonal", partial(_diagonal, root, positions)))
        return [g - lines[:, :, : g.shape[2]] for g, lines in zip(self.grams, taken, strict=True)]

    def beyond_grams(self, root: Floats, vectors: Floats) -> Floats:
        """(C − diag(Z_lᵀZ_l)) vectors."""
        return self.shards.total("multiply", partial(_multiply, root, Padded(vectors)))

    def absorbed_traces(self, root: Floats, spread: Spread) -> Floats:
        """Σ Z_iᵀV⁻¹Z_i over the absorbed levels, once for each probe or just once."""
        traces = self.shards.total("traces", partial(_traces, root, spread))
        return (traces + traces.transpose(0, 2, 1)) / 2


def _absorb(root: Floats, size: int, shard: Shard) -> Absorbed:
    width = shard.sums.shape[2]
    gram = np.zeros((width, width))
    sums = Padded.zeros(size, width)
    log_determinant = 0.0
    for chunk, shrinkage in shard.chunks(root, width):
        effects = times(shrinkage.shrinkers, chunk.sums)
        gram += flat(chunk.sums).T @ flat(effects)
        chunk.scatter(effects, sums)
        log_determinant += shrinkage.log_determinant
    return Absorbed(gram, sums.vectors, log_determinant)


def _matrix(root: Floats, size: int, shard: Shard) -> Floats:
    out = np.zeros((size, size))
    for chunk, shrinkage in shard.chunks(root):
        cells.reduced_matrix(*chunk.pattern, shrinkage.shrinkers, out)
    return out


def _diagonal(root: Floats, positions: Codes, shard: Shard) -> Floats:
    out = np.zeros((len(positions), positions.max() + 1))
    for chunk, shrinkage in shard.chunks(root):
        cells.own_blocks(*chunk.pattern, shrinkage.shrinkers, frozen(positions), out)
    return out


def _multiply(root: Floats, vectors: Padded, shard: Shard) -> Floats:
    out = Padded.zeros(*vectors.vectors.shape)
    for chunk, shrinkage in shard.chunks(root):
        products.through_levels(*chunk.pattern, shrinkage.shrinkers, vectors.array, out.array)
    if shard.codes.shape[1] > 1:
        _, codes, z, widths = shard.pattern
        products.between_groups(codes, z, widths, vectors.array, out.array)
    return out.vectors


def _traces(root: Floats, spread: Spread, shard: Shard) -> Floats:
    traces = np.zeros((1, *root.shape))
    for chunk, shrinkage in shard.chunks(root, spread.n_columns):
        alone = times(shrinkage.remainders, chunk.grams).sum(axis=0)
        traces = traces + alone - spread.summed(chunk, shrinkage.remainders)
    return traces


def shrinkages(grams: Sequence[Floats], roots: Sequence[Floats]) -> list[Shrinkage]:
    """One for each group."""
    return [Shrinkage(*pair) for pair in zip(grams, roots, strict=True)]
