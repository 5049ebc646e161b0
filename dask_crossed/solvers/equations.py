"""The equations that are left once the largest group is absorbed.

Woodbury's identity gives M, the inverse covariance with the absorbed group alone, from each of its
levels' A_i. The other groups then have the Schur complement C, and their effects the conditional
covariance Ω:

    M = I − Z_a diag(A_i) Z_aᵀ        C = BᵀMB        Ω = (C + Γ_B⁻¹)⁻¹        V⁻¹ = M − MBΩBᵀM

A solver stands for Ω. Each method of `Equations` is one pass over the shards, in which only vectors
with a row for each effect of the other groups travel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dask_crossed.arrays import Codes, Floats, frozen
from dask_crossed.solvers.blocks import EffectsLayout, LevelVariances, flat, times
from dask_crossed.solvers.kernels import cells, products
from dask_crossed.solvers.leverages import Leverages
from dask_crossed.solvers.shard import CHUNK_NUMBERS, Padded, Shard

_T = TypeVar("_T")

# More columns than this are multiplied a panel at a time, if a panel then stays in cache.
_MOST_COLUMNS, _PANEL = 96, 16


class Shards(Protocol):
    """The shards, wherever they are."""

    @property
    def n_passes(self) -> int:
        """How many there have been."""

    @property
    def parts(self) -> Sequence[Any]:
        """A handle on each, for whoever runs other work beside them."""

    def total(self, name: str, function: Callable[[Shard], _T]) -> _T:
        """One pass: the sum of a function over them. Tuples and lists are added item by item."""


class CrossProducts(NamedTuple):
    """What the equations need of the weights and the response, besides the shards.

    Attributes
    ----------
    gram, sums
        YᵀY and BᵀY.
    grams
        Z_lᵀZ_l for the levels of each group in B.
    """

    gram: Floats
    sums: Floats
    grams: list[Floats]


class Absorbed(NamedTuple):
    """YᵀMY, BᵀMY and Σ log |I + N_iΓ_a|."""

    gram: Floats
    sums: Floats
    log_determinant: float


class Propagation(Protocol):
    """How the errors of the other groups' effects, of covariance Ω, reach the absorbed levels.

    They bring the variance K_iΩK_iᵀ into level i's sums, where K_i = Z_iᵀB.
    """

    @property
    def n_columns(self) -> int:
        """How many working columns it takes."""

    def by_level(self, chunk: Shard) -> Floats:
        """K_iΩK_iᵀ for each level."""

    def summed(self, chunk: Shard, residual_makers: Floats) -> Floats:
        """Σ R_i K_iΩK_iᵀ R_iᵀ, once for each probe or just once."""


class System(Protocol):
    """The equations, solved for one value of the covariances.

    Attributes
    ----------
    gram, effects, sums
        YᵀV⁻¹Y, ΩBᵀMY and BᵀV⁻¹Y.
    schur_diagonal
        C's blocks on the diagonal, group by group.
    converged
        Whether every solve so far has reached its accuracy.
    """

    gram: Floats
    effects: Floats
    sums: Floats
    schur_diagonal: list[Floats]
    converged: bool

    def propagation(self) -> Propagation:
        """Ω in a form that can travel to the shards."""

    def leverages(self) -> Leverages:
        """The same, for what it does to each record."""

    def schur_product(self, vectors: Floats) -> Floats:
        """C vectors. It may take a pass."""

    def whole_gram(self, gram: Floats, sums: Floats) -> Floats:
        """FᵀV⁻¹F to a few digits, given FᵀMF and BᵀMF. It may take a solve."""

    def traces(self) -> list[Floats]:
        """For each group in B, Σ Z_lᵀV⁻¹Z_l: once for each probe, or just once."""

    def level_variances(self) -> list[LevelVariances]:
        """For each group in B."""

    def log_determinants(self) -> Floats:
        """Log |V|, once for each probe or just once. It may take a solve."""


class Solver(Protocol):
    """A way to solve the equations. It keeps its probes and its warm start if they are reweighted.

    Attributes
    ----------
    n_probes
        0 if it is exact.
    """

    n_probes: int

    def solve(
        self, equations: "Equations", covariances: Sequence[Floats], accuracy: float
    ) -> System:
        """Solve for each group's Γ, well enough to place the optimum to so many standard errors."""


@dataclass(frozen=True)
class Equations:
    """The mixed-model equations, but for the covariances.

    Attributes
    ----------
    shards, products
        All that depends on the weights and the response.
    n, n_absorbed, layout
        How many records there are, how many absorbed levels, and the other groups' effects.
    n_fixed
        How many of Y's columns are X.
    is_scale_known
        Whether σ is 1, and not to be estimated.
    """

    shards: Shards
    products: CrossProducts
    n: int
    n_absorbed: int
    layout: EffectsLayout
    n_fixed: int
    is_scale_known: bool = False

    @property
    def n_levels(self) -> tuple[int, ...]:
        return self.n_absorbed, *self.layout.counts

    def absorb(self, root: Floats | None) -> Absorbed:
        """For Γ_a = root rootᵀ, as in all the methods. None stands for no prior."""
        taken = self.shards.total("absorb", partial(_absorb, root, self.layout.size))
        gram, sums, _ = self.products
        return Absorbed(gram - taken.gram, sums - taken.sums, taken.log_determinant)

    def schur_complement(self, root: Floats) -> Floats:
        """C, whole."""
        return self.shards.total("matrix", partial(_schur_complement, root, self.layout.size))

    def schur_diagonal(self, root: Floats | None) -> list[Floats]:
        """C's blocks on the diagonal, group by group."""
        taken = self.shards.total("diagonal", partial(_diagonal, root, self.layout.positions()))
        pairs = zip(self.products.grams, self.layout.blocks(taken), strict=True)
        return [grams - blocks for grams, blocks in pairs]

    def schur_product_less_grams(self, root: Floats | None, vectors: Floats) -> Floats:
        """(C − diag(Z_lᵀZ_l)) vectors."""
        return self.shards.total("multiply", partial(_multiply, root, Padded(vectors)))

    def schur_product(self, root: Floats | None, vectors: Floats) -> Floats:
        """C vectors: one pass."""
        own = self.layout.times(self.products.grams, vectors)
        return own + self.schur_product_less_grams(root, vectors)

    def absorbed_traces(self, root: Floats, propagation: Propagation) -> Floats:
        """Σ Z_iᵀV⁻¹Z_i over the absorbed levels, once for each probe or just once."""
        traces = self.shards.total("traces", partial(_traces, root, propagation))
        return (traces + traces.transpose(0, 2, 1)) / 2


def _absorb(root: Floats | None, size: int, shard: Shard) -> Absorbed:
    width = shard.sums.shape[2]
    gram = np.zeros((width, width))
    sums = Padded.zeros(size, width)
    log_determinant = 0.0
    for chunk, woodbury in shard.chunks(root, width):
        half = times(woodbury.variance_roots, chunk.sums, transposed=True)
        rows = flat(half)
        gram += rows.T @ rows  # which BLAS knows to be symmetric
        chunk.scatter(times(woodbury.variance_roots, half), sums)
        log_determinant += woodbury.log_determinant
    return Absorbed(gram, sums.vectors, log_determinant)


def _schur_complement(root: Floats, size: int, shard: Shard) -> Floats:
    out = np.zeros((size, size))
    for chunk, woodbury in shard.chunks(root):
        cells.schur_complement(*chunk.sparse, woodbury.variances, out)
    return out


def _diagonal(root: Floats | None, positions: Codes, shard: Shard) -> Floats:
    out = np.zeros((len(positions), positions.max() + 1))
    for chunk, woodbury in shard.chunks(root):
        cells.diagonal_blocks(*chunk.sparse, woodbury.variances, frozen(positions), out)
    return out


def _multiply(root: Floats | None, vectors: Padded, shard: Shard) -> Floats:
    if vectors.n_columns > _MOST_COLUMNS and len(vectors.vectors) * _PANEL <= CHUNK_NUMBERS:
        panels = np.split(vectors.vectors, range(_PANEL, vectors.n_columns, _PANEL), axis=1)
        return np.hstack([_multiply(root, Padded(panel), shard) for panel in panels])
    out = Padded.zeros(*vectors.vectors.shape)
    for chunk, woodbury in shard.chunks(root):
        products.through_levels(*chunk.sparse, woodbury.variances, vectors.array, out.array)
    if shard.codes.shape[1] > 1:
        _, codes, z, widths = shard.sparse
        products.between_groups(codes, z, widths, vectors.array, out.array)
    return out.vectors


def _traces(root: Floats, propagation: Propagation, shard: Shard) -> Floats:
    traces = np.zeros((1, *root.shape))
    for chunk, woodbury in shard.chunks(root, propagation.n_columns):
        alone = times(woodbury.residual_makers, chunk.grams).sum(axis=0)
        traces = traces + alone - propagation.summed(chunk, woodbury.residual_makers)
    return traces
