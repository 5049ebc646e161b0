"""The exact solver: form the Schur complement C whole, and take a Cholesky factor.

With LLᵀ = Γ_B, the matrix that is factorised is S = I + LᵀCL, and Ω = L S⁻¹ Lᵀ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from dask_crossed.arrays import Floats, frozen
from dask_crossed.solvers.blocks import (
    EffectsLayout,
    LevelVariances,
    outer_products,
    times,
    woodbury_by_group,
)
from dask_crossed.solvers.equations import Equations
from dask_crossed.solvers.kernels import cells
from dask_crossed.solvers.leverages import KnownLeverages
from dask_crossed.solvers.shard import Shard
from dask_crossed.symmetric import square_root

# A variance of 0 is taken as this. L can then be inverted, and as the smallness is all in the scale
# of its columns, no digits are lost.
_TINY = 1e-40


@dataclass
class DirectSolver:
    """The `Solver` for up to a few thousand effects beyond the absorbed ones."""

    n_probes: int = 0

    def solve(
        self, equations: Equations, covariances: Sequence[Floats], accuracy: float
    ) -> "_DirectSystem":
        return _DirectSystem(equations, covariances)


class Cholesky:
    """Ω for a dense C."""

    def __init__(self, layout: EffectsLayout, schur: Floats, covariances: Sequence[Floats]) -> None:
        self.layout, self.schur = layout, schur
        spectra = [np.linalg.eigh(covariance) for covariance in covariances]
        scaled = [(vectors, np.sqrt(np.maximum(values, _TINY))) for values, vectors in spectra]
        self._roots = [vectors * scales for vectors, scales in scaled]  # L
        self._inverse_roots = [vectors / scales for vectors, scales in scaled]  # L⁻ᵀ
        self._half = np.ascontiguousarray(layout.times(self._roots, schur, True).T)  # CL
        system = layout.times(self._roots, self._half, True)
        system[np.diag_indices(layout.size)] += 1
        self._lower = linalg.cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_determinant = 2 * float(np.log(np.diag(self._lower)).sum())

    def solve(self, sums: Floats) -> tuple[Floats, Floats]:
        """The effects Ω sums, and the sums of the residuals that they leave."""
        spherical = self.layout.times(self._roots, sums, True)
        if self.layout.size:
            spherical = linalg.cho_solve((self._lower, True), spherical, check_finite=False)
        effects = self.layout.times(self._roots, spherical)
        return effects, self.layout.times(self._inverse_roots, spherical)

    def root(self) -> Floats:
        """A root of Ω."""
        return self.layout.times(self._roots, np.linalg.inv(self._lower).T)

    @cached_property
    def covariance(self) -> Floats:
        """Ω."""
        return self.layout.times(self._roots, self.layout.times(self._roots, self._inverse).T).T

    def precisions(self) -> list[Floats]:
        """For each level, its block of L⁻ᵀS⁻¹LᵀC, which is Z_lᵀV⁻¹Z_l."""
        split = self.layout.split
        groups = zip(self._inverse_roots, split(self._inverse), split(self._half), strict=True)
        return [times(root, outer_products(inverse, half)) for root, inverse, half in groups]

    def traces(self) -> list[Floats]:
        return [blocks.sum(axis=0, keepdims=True) for blocks in self.precisions()]

    def level_variances(self) -> list[LevelVariances]:
        alone = woodbury_by_group(self.layout.diagonal(self.schur), self._roots)
        groups = zip(alone, self.layout.diagonal(self.covariance), self.precisions(), strict=True)
        return [LevelVariances(own.variances, *others) for own, *others in groups]

    @cached_property
    def _inverse(self) -> Floats:
        """S⁻¹."""
        if not self.layout.size:
            return self.schur
        half: Floats = linalg.lapack.dpotri(self._lower, lower=True)[0]
        whole: Floats = np.add(half, half.T, order="C")
        whole[np.diag_indices(len(whole))] /= 2
        return whole


@dataclass(frozen=True)
class _ExactPropagation:
    covariance: Floats
    n_columns: int = 1

    def by_level(self, chunk: Shard) -> Floats:
        return cells.quadratic_forms(*chunk.sparse, frozen(np.ascontiguousarray(self.covariance)))

    def summed(self, chunk: Shard, residual_makers: Floats) -> Floats:
        blocks = outer_products(times(residual_makers, self.by_level(chunk)), residual_makers)
        return np.asarray(blocks.sum(axis=0, keepdims=True))


class _DirectSystem:
    """A `System`, in two passes."""

    converged = True

    def __init__(self, equations: Equations, covariances: Sequence[Floats]) -> None:
        root = square_root(covariances[0])
        self._absorbed = equations.absorb(root)
        self._factor = Cholesky(equations.layout, equations.schur_complement(root), covariances[1:])
        self.effects, self.sums = self._factor.solve(self._absorbed.sums)
        self.gram = self._absorbed.gram - self._absorbed.sums.T @ self.effects
        self.schur_diagonal = equations.layout.diagonal(self._factor.schur)

    def propagation(self) -> _ExactPropagation:
        return _ExactPropagation(self._factor.covariance.T)

    def leverages(self) -> KnownLeverages:
        return KnownLeverages(self._factor.covariance.T)

    def schur_product(self, vectors: Floats) -> Floats:
        return self._factor.schur @ vectors

    def whole_gram(self, gram: Floats, sums: Floats) -> Floats:
        effects, _ = self._factor.solve(sums)
        return gram - sums.T @ effects

    def traces(self) -> list[Floats]:
        return self._factor.traces()

    def level_variances(self) -> list[LevelVariances]:
        return self._factor.level_variances()

    def log_determinants(self) -> Floats:
        return np.array([self._absorbed.log_determinant + self._factor.log_determinant])
