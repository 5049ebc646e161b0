"""The exact solver, which forms C whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_crossed.arrays import Floats, frozen
from dask_crossed.mixed.kernels import cells
from dask_crossed.mixed.solvers.blocks import LevelVariances, outer_products, times
from dask_crossed.mixed.solvers.dense import Dense
from dask_crossed.mixed.solvers.equations import Equations
from dask_crossed.mixed.solvers.shard import Shard
from dask_crossed.mixed.solvers.symmetric import square_root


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
    converged = True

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
