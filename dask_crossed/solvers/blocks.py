"""Block-diagonal algebra: a small matrix, or a few rows, for each level of a group.

With d effects for each level, `blocks` have the shape (levels, d, d), and `rows` the shape
(levels, d, columns).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Codes, Floats, writable
from dask_crossed.solvers.kernels import blocks as kernels


def times(blocks: Floats, rows: Floats, transposed: bool = False) -> Floats:
    """Each level's block times its rows. One matrix may stand for all the blocks."""
    if rows.shape[1] == 1:
        return blocks * rows
    blocks = np.broadcast_to(blocks, (len(rows), *blocks.shape[-2:]))
    return kernels.multiply(writable(blocks), writable(rows), transposed)


def product(left: Floats, right: Floats) -> Floats:
    """Of each pair of blocks, which need not be square."""
    return left * right if right.shape[1] == 1 else np.einsum("rab,rbc->rac", left, right)


def inverses(blocks: Floats) -> Floats:
    """Of each, which NumPy is slow at for blocks of one number."""
    return np.asarray(1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks), float)


def dots(left: Floats, right: Floats) -> Floats:
    """Of each pair of rows."""
    return np.asarray(np.einsum("ra,ra->r", left, right))


def outer_sums(left: Floats, right: Floats) -> Floats:
    """For each column, the sum over the levels of left rightᵀ: (columns, d, d)."""
    return kernels.outer_sums(writable(left), writable(right)).transpose(2, 0, 1).copy()


def outer_products(left: Floats, right: Floats) -> Floats:
    """For each level, left rightᵀ: (levels, d, d)."""
    return kernels.outer_products(writable(left), writable(right))


def flat(rows: Floats) -> Floats:
    """The levels' rows one below the other: (levels · d, columns)."""
    return rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])


def combined(rows: Floats, weights: Floats) -> Floats:
    """Linear combinations of the rows' columns."""
    return (flat(rows) @ weights).reshape(*rows.shape[:2], weights.shape[1])


class LevelVariances(NamedTuple):
    """A block for each level, in units of the residual variance and given the coefficients.

    Attributes
    ----------
    alone
        A_l, the variance of its effects if those of all other levels were known.
    conditional
        Their variance given the data, which is lme4's ``condVar``.
    precision
        Z_lᵀV⁻¹Z_l.
    """

    alone: Floats
    conditional: Floats
    precision: Floats


@dataclass(frozen=True)
class Woodbury:
    """Woodbury's identity for each level on its own, with N = Z_lᵀZ_l and Γ = ΛΛᵀ.

        (I + Z_lΓZ_lᵀ)⁻¹ = I − Z_l A Z_lᵀ        A = Λ (I + ΛᵀNΛ)⁻¹ Λᵀ

    Intercepts with no prior have A = 1 / N, or 0 where N is 0, and the determinant is left out.

    Attributes
    ----------
    grams, root
        N for each level, and Λ. That is None if there is no prior.
    """

    grams: Floats
    root: Floats | None

    @cached_property
    def _factorised(self) -> tuple[Floats, float]:
        if self.root is None:
            return np.sqrt(self.variances), 0.0
        if len(self.root) == 1:
            determinants = 1 + self.root**2 * self.grams
            return self.root / np.sqrt(determinants), float(np.log(determinants).sum())
        return kernels.variance_roots(writable(self.grams), writable(self.root))

    @property
    def variance_roots(self) -> Floats:
        """Ψ, with ΨΨᵀ = A."""
        return self._factorised[0]

    @property
    def log_determinant(self) -> float:
        """Σ log |I + NΓ|."""
        return self._factorised[1]

    @cached_property
    def variances(self) -> Floats:
        """A = (N + Γ⁻¹)⁻¹: the variance of a level's effects, and what turns its sums into them."""
        if self.root is None:
            return 1 / np.where(self.grams > 0, self.grams, np.inf)
        if len(self.root) == 1:
            return self.root**2 / (1 + self.root**2 * self.grams)
        return outer_products(self.variance_roots, self.variance_roots)

    @cached_property
    def residual_makers(self) -> Floats:
        """R = I − NA, which turns a level's sums into the sums of its residuals."""
        if self.root is not None and len(self.root) == 1:
            return 1 / (1 + self.root**2 * self.grams)
        return np.eye(self.grams.shape[1]) - times(self.grams, self.variances)

    def level_variances(self, propagated: Floats) -> LevelVariances:
        """Given the variance that errors in other levels' effects bring into each one's sums."""
        a, r = self.variances, self.residual_makers
        return LevelVariances(
            alone=a,
            conditional=a + outer_products(times(a, propagated), a),
            precision=times(r, self.grams) - outer_products(times(r, propagated), r),
        )


def woodbury_by_group(grams: Sequence[Floats], roots: Sequence[Floats | None]) -> list[Woodbury]:
    """One for each group."""
    return [Woodbury(*pair) for pair in zip(grams, roots, strict=True)]


@dataclass(frozen=True)
class EffectsLayout:
    """Where each effect is in the vector b: group by group, and level by level.

    Attributes
    ----------
    counts, widths
        For each group, how many levels it has, and how many effects each of those.
    """

    counts: tuple[int, ...]
    widths: tuple[int, ...]

    @cached_property
    def starts(self) -> list[int]:
        """Where each group starts, and last q: lme4's ``Gp``."""
        return [0, *accumulate(n * d for n, d in zip(self.counts, self.widths, strict=True))]

    @property
    def size(self) -> int:
        """The number of effects, q."""
        return self.starts[-1]

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, groups: slice) -> Self:
        return type(self)(self.counts[groups], self.widths[groups])

    def levels(self, codes: Codes, k: int) -> Codes:
        """Those of the k-th group, counted from 0, given the rows at which their effects start."""
        return (codes - self.starts[k]) // np.int32(self.widths[k])

    def first_rows(self, k: int) -> slice:
        """The reverse, for all its levels."""
        return slice(self.starts[k], self.starts[k + 1], self.widths[k])

    def split(self, vectors: Floats) -> list[Floats]:
        """Each group's rows of a (q, columns) matrix, as views."""
        shapes = zip(pairwise(self.starts), self.counts, self.widths, strict=True)
        return [vectors[i:j].reshape(n, d, vectors.shape[1]) for (i, j), n, d in shapes]

    def times(self, blocks: Sequence[Floats], vectors: Floats, transposed: bool = False) -> Floats:
        """A block-diagonal matrix, given group by group, times the vectors."""
        pairs = zip(blocks, self.split(vectors), strict=True)
        parts = [flat(times(block, rows, transposed)) for block, rows in pairs]
        return parts[0] if len(parts) == 1 else np.concatenate([vectors[:0], *parts])

    def diagonal(self, matrix: Floats) -> list[Floats]:
        """Each group's blocks on the diagonal of a (q, q) matrix."""
        shapes = zip(pairwise(self.starts), self.counts, self.widths, strict=True)
        squares = (matrix[i:j, i:j].reshape(n, d, n, d) for (i, j), n, d in shapes)
        return [np.einsum("lalb->lab", square).copy() for square in squares]

    def banded(self, blocks: Sequence[Floats]) -> Floats:
        """Each group's blocks in one (q, widest d) array, as the kernels take them."""
        band = np.zeros((self.size, max(self.widths, default=0)))
        for rows, block in zip(self.split(band), blocks, strict=True):
            rows[:, :, : rows.shape[1]] = block
        return band

    def blocks(self, band: Floats) -> list[Floats]:
        """The reverse of `banded`."""
        return [rows[:, :, : rows.shape[1]].copy() for rows in self.split(band)]

    def positions(self) -> Codes:
        """Each effect's place among those of its level."""
        within = (np.tile(np.arange(d), n) for n, d in zip(self.counts, self.widths, strict=True))
        return np.concatenate([np.empty(0), *within]).astype(np.int32)
