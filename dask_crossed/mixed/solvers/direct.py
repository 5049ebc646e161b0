"""The exact solver: form S = I + LᵀCL, where LLᵀ = Γ_B, and factorise it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dask_crossed.arrays import Floats, frozen
from dask_crossed.mixed.kernels import cells
from dask_crossed.mixed.solvers.blocks import (
    LevelVariances,
    Stack,
    outer_products,
    square_root,
    times,
)
from dask_crossed.mixed.solvers.equations import Equations, shrinkages
from dask_crossed.mixed.solvers.shard import Shard

# A variance of 0 is taken as this. L can then be inverted, and as the smallness is all in the scale
# of its columns, no digits are lost.
_TINY = 1e-40


class Dense:
    """Ω = L S⁻¹ Lᵀ for a dense C."""

    def __init__(self, stack: Stack, matrix: Floats, covariances: Sequence[Floats]) -> None:
        self.stack, self.matrix = stack, matrix
        spectra = [np.linalg.eigh(covariance) for covariance in covariances]
        scaled = [(vectors, np.sqrt(np.maximum(values, _TINY))) for values, vectors in spectra]
        self._roots = [vectors * scales for vectors, scales in scaled]
        self._inverse_roots = [vectors / scales for vectors, scales in scaled]  # L⁻ᵀ
        self._right = np.ascontiguousarray(stack.times(self._roots, matrix, True).T)  # CL
        system = stack.times(self._roots, self._right, True)
        system[np.diag_indices(stack.size)] += 1
        self._lower = linalg.cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(np.diag(self._lower)).sum())

    def solve(self, sums: Floats) -> tuple[Floats, Floats]:
        """The effects Ω sums, and what they leave of the sums."""
        right = self.stack.times(self._roots, sums, True)
        unit = (
            linalg.cho_solve((self._lower, True), right, check_finite=False) if len(sums) else sums
        )
        return self.stack.times(self._roots, unit), self.stack.times(self._inverse_roots, unit)

    def root(self) -> Floats:
        """A root of Ω."""
        return self.stack.times(self._roots, np.linalg.inv(self._lower).T)

    @cached_property
    def covariance(self) -> Floats:
        """Ω."""
        return self.stack.times(self._roots, self.stack.times(self._roots, self._inverse).T).T

    def precisions(self) -> list[Floats]:
        """For each level, its block of L⁻ᵀS⁻¹LᵀC, which is Z_lᵀV⁻¹Z_l."""
        split = self.stack.split
        groups = zip(self._inverse_roots, split(self._inverse), split(self._right), strict=True)
        return [times(root, outer_products(inverse, right)) for root, inverse, right in groups]

    def traces(self) -> list[Floats]:
        return [blocks.sum(axis=0, keepdims=True) for blocks in self.precisions()]

    def variances(self) -> list[LevelVariances]:
        alone = [s.shrinkers for s in shrinkages(self.stack.diagonal(self.matrix), self._roots)]
        groups = zip(alone, self.stack.diagonal(self.covariance), self.precisions(), strict=True)
        return [LevelVariances(*group) for group in groups]

    @cached_property
    def _inverse(self) -> Floats:
        if not self.stack.size:
            return self.matrix
        half: Floats = linalg.lapack.dpotri(self._lower, lower=True)[0]
        whole: Floats = np.add(half, half.T, order="C")
        whole[np.diag_indices(len(whole))] /= 2
        return whole


@dataclass(frozen=True)
class _ExactSpread:
    covariance: Floats
    n_columns: int = 1

    def by_level(self, chunk: Shard) -> Floats:
        return cells.quadratic_forms(*chunk.pattern, frozen(np.ascontiguousarray(self.covariance)))

    def summed(self, chunk: Shard, remainders: Floats) -> Floats:
        blocks: Floats = outer_products(times(remainders, self.by_level(chunk)), remainders)
        return np.asarray(blocks.sum(axis=0, keepdims=True))


class _System:
    def __init__(self, equations: Equations, covariances: Sequence[Floats]) -> None:
        root = square_root(covariances[0])
        self._absorbed = equations.absorb(root)
        self._dense = Dense(equations.stack, equations.matrix(root), covariances[1:])
        self.effects, self.sums = self._dense.solve(self._absorbed.sums)
        self.gram = self._absorbed.gram - self._absorbed.sums.T @ self.effects

    @property
    def spread(self) -> _ExactSpread:
        return _ExactSpread(self._dense.covariance.T)

    def reduced(self, vectors: Floats) -> Floats:
        product: Floats = self._dense.matrix @ vectors
        return product

    def remaining(self, gram: Floats, sums: Floats) -> Floats:
        effects, _ = self._dense.solve(sums)
        remaining: Floats = gram - sums.T @ effects
        return remaining

    def traces(self) -> list[Floats]:
        return self._dense.traces()

    def variances(self) -> list[LevelVariances]:
        return self._dense.variances()

    def log_determinants(self) -> Floats:
        return np.array([self._absorbed.log_determinant + self._dense.log_determinant])


@dataclass
class Direct:
    """The `Solver` for up to a few thousand effects beyond the absorbed ones."""

    equations: Equations
    n_probes: int = 0

    def at(self, covariances: Sequence[Floats], accuracy: float) -> _System:
        return _System(self.equations, covariances)
