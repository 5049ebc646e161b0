"""Block-diagonal algebra: a small matrix, or a few lines, for each level of a group.

Blocks have the shape (levels, d, d) and lines (levels, d, columns), where d is the number of the
group's effects for each level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Floats, writable
from dask_crossed.mixed.kernels import blocks as kernels


def times(blocks: Floats, lines: Floats, transposed: bool = False) -> Floats:
    """Each level's block times its lines. One matrix may stand for all the blocks."""
    if lines.shape[1] == 1:
        return blocks * lines
    blocks = np.broadcast_to(blocks, (len(lines), *blocks.shape[-2:]))
    return kernels.multiply(writable(blocks), writable(lines), transposed)


def outer_sums(left: Floats, right: Floats) -> Floats:
    """For each column, the sum over the levels of left rightᵀ."""
    return kernels.outer_sums(writable(left), writable(right))


def outer_products(left: Floats, right: Floats) -> Floats:
    """For each level, left rightᵀ."""
    return kernels.outer_products(writable(left), writable(right))


def flat(lines: Floats) -> Floats:
    """The levels' lines one below the other."""
    return lines.reshape(lines.shape[0] * lines.shape[1], lines.shape[2])


def combined(lines: Floats, weights: Floats) -> Floats:
    """Combinations of the lines' columns."""
    return (flat(lines) @ weights).reshape(*lines.shape[:2], weights.shape[1])


class LevelVariances(NamedTuple):
    """For each level, in units of the residual variance and given the coefficients.

    Attributes
    ----------
    alone
        The variance of its effects, were the other levels' known.
    conditional
        Their variance given the data.
    precision
        Z_lᵀV⁻¹Z_l.
    """

    alone: Floats
    conditional: Floats
    precision: Floats


@dataclass(frozen=True)
class Shrinkage:
    """What the covariance Γ = ΛΛᵀ does to levels with the Gram matrices N, each on its own."""

    grams: Floats
    root: Floats

    @cached_property
    def _factorised(self) -> tuple[Floats, float]:
        return kernels.shrinker_roots(writable(self.grams), writable(self.root))

    @property
    def roots(self) -> Floats:
        """Ψ, with ΨΨᵀ = A."""
        return self._factorised[0]

    @property
    def log_determinant(self) -> float:
        """Σ log |I + NΓ|."""
        return self._factorised[1]

    @cached_property
    def shrinkers(self) -> Floats:
        """A = (N + Γ⁻¹)⁻¹, which turns a level's sums into its effects."""
        if len(self.root) == 1:
            return self.root**2 / (1 + self.root**2 * self.grams)
        return outer_products(self.roots, self.roots)

    @cached_property
    def remainders(self) -> Floats:
        """R = I − NA, the part of a level's sums that its effects leave."""
        if len(self.root) == 1:
            return 1 / (1 + self.root**2 * self.grams)
        return np.eye(len(self.root)) - times(self.grams, self.shrinkers)

    def variances(self, spread: Floats) -> LevelVariances:
        """Given the variance that the other levels' effects bring into each level's sums."""
        a, r = self.shrinkers, self.remainders
        return LevelVariances(
            a,
            a + outer_products(times(a, spread), a),
            times(r, self.grams) - outer_products(times(r, spread), r),
        )


@dataclass(frozen=True)
class Stack:
    """Several groups' effects as one vector: group by group, and level by level."""

    counts: tuple[int, ...]
    widths: tuple[int, ...]

    @cached_property
    def starts(self) -> list[int]:
        return [0, *accumulate(n * d for n, d in zip(self.counts, self.widths, strict=True))]

    @property
    def size(self) -> int:
        return self.starts[-1]

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, groups: slice) -> Self:
        return type(self)(self.counts[groups], self.widths[groups])

    def split(self, vectors: Floats) -> list[Floats]:
        """Each group's lines."""
        shapes = zip(pairwise(self.starts), self.counts, self.widths, strict=True)
        return [vectors[i:j].reshape(n, d, vectors.shape[1]) for (i, j), n, d in shapes]

    def times(self, blocks: Sequence[Floats], vectors: Floats, transposed: bool = False) -> Floats:
        """A block-diagonal matrix, given group by group, times the vectors."""
        pairs = zip(blocks, self.split(vectors), strict=True)
        parts = [flat(times(block, lines, transposed)) for block, lines in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate([vectors[:0], *parts])

    def diagonal(self, matrix: Floats) -> list[Floats]:
        """Each group's blocks on the diagonal of a matrix."""
        shapes = zip(pairwise(self.starts), self.counts, self.widths, strict=True)
        squares = (matrix[i:j, i:j].reshape(n, d, n, d) for (i, j), n, d in shapes)
        return [np.einsum("lalb->lab", square).copy() for square in squares]
