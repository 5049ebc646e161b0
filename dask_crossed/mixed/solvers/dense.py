"""Ω from a dense C: form S = I + LᵀCL, where LLᵀ = Γ_B, and factorise it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from dask_crossed.arrays import Floats
from dask_crossed.mixed.solvers.blocks import LevelVariances, Stack, outer_products, times
from dask_crossed.mixed.solvers.equations import shrinkages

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
        unit = right
        if self.stack.size:
            unit = linalg.cho_solve((self._lower, True), right, check_finite=False)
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
