"""The solver of linear cost: conjugate gradients, with random probes for what needs a trace.

Groups with few levels are not left to probes, which would be slow and noisy on them. Their columns
Z_F are carried beside Y, and solved for exactly once the probed groups are accounted for.

For a probe u of random signs, the pair ΨT⁻¹u and Ψu has a product whose mean is Ω. Each trace is
written as an exact term for levels on their own, less a term that is quadratic in O. Only that
small term is estimated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth

from dask_crossed.arrays import Floats, Ints
from dask_crossed.mixed.kernels.records import signs
from dask_crossed.mixed.solvers.blocks import (
    LevelVariances,
    flat,
    outer_products,
    outer_sums,
    times,
)
from dask_crossed.mixed.solvers.conjugate import Iterate, Preconditioned, column_products
from dask_crossed.mixed.solvers.dense import Dense
from dask_crossed.mixed.solvers.equations import Equations
from dask_crossed.mixed.solvers.shard import Padded, Shard

MAX_STEPS = 2000
# How many columns of the smallest groups may be carried beside Y.
FEW_COLUMNS = 64
# The relative error to which the information is needed.
_ROUGH = 1e-3
# The squared relative residual at which Lanczos quadrature has converged.
_QUADRATURE = 1e-6


class _Probed(NamedTuple):
    """Lines that stand for a variance: mean(left rightᵀ) + exact exactᵀ."""

    left: Floats
    right: Floats
    exact: Floats

    def by_level(self) -> Floats:
        blocks: Floats = outer_products(self.left, self.right) / self.left.shape[2]
        blocks += outer_products(self.exact, self.exact)
        return (blocks + blocks.transpose(0, 2, 1)) / 2

    def summed(self, remainders: Floats) -> Floats:
        left, right, exact = (times(remainders, lines) for lines in self)
        sums: Floats = outer_sums(left, right) + outer_sums(exact, exact).sum(axis=0)
        return (sums + sums.transpose(0, 2, 1)) / 2


@dataclass(frozen=True)
class _ProbedSpread:
    """The three sets of columns side by side."""

    columns: Padded
    n_probes: int

    @property
    def n_columns(self) -> int:
        return self.columns.n_columns

    def by_level(self, chunk: Shard) -> Floats:
        return self._gathered(chunk).by_level()

    def summed(self, chunk: Shard, remainders: Floats) -> Floats:
        return self._gathered(chunk).summed(remainders)

    def _gathered(self, chunk: Shard) -> _Probed:
        return _Probed(*np.split(chunk.gather(self.columns), [self.n_probes, 2 * self.n_probes], 2))


class _Guess(NamedTuple):
    """What a solution leaves for the next: it changes little with the covariances.

    Attributes
    ----------
    net_sums
        Each level's sums of [Z_F Y], less the other levels' effects.
    probes
        T⁻¹u.
    sizes
        The diagonal of YᵀV⁻¹Y.
    """

    net_sums: Floats
    probes: Floats
    sizes: Floats


class Iterative:
    """The `Solver` for any number of levels.

    A level's signs come from the hash of its label, which `words` has for each group in B, so the
    answer does not depend on the order of the records.
    """

    def __init__(
        self, equations: Equations, words: Sequence[Ints], seed: int, n_probes: int
    ) -> None:
        self.equations, self.n_probes = equations, n_probes
        self.first = sum(start <= FEW_COLUMNS for start in equations.stack.starts[1:])
        self._words, self._seed = words, seed
        self._guess: _Guess | None = None
        self._probes = np.empty((0, 0))

    def at(self, covariances: Sequence[Floats], accuracy: float) -> "_System":
        if self._probes.shape[1] != self.n_probes:
            probed = range(self.first, len(self._words))
            self._probes = np.concatenate([self._signs(group) for group in probed])
        system = _System(
            self.equations, covariances, self.first, self._probes, self._guess, accuracy
        )
        self._guess = system.guess
        return system

    def _signs(self, group: int) -> Floats:
        width = self.equations.stack.widths[group]
        # Probe by probe, so that adding probes keeps the earlier ones.
        random = np.random.default_rng([self._seed, group])
        salts = random.integers(2**63, size=(self.n_probes, width))
        return signs(self._words[group], salts.T.ravel()).reshape(-1, self.n_probes)


class _System:
    def __init__(
        self,
        equations: Equations,
        covariances: Sequence[Floats],
        first: int,
        probes: Floats,
        guess: _Guess | None,
        accuracy: float,
    ) -> None:
        self._equations, self._probes, self._accuracy = equations, probes, accuracy
        self._inner = inner = Preconditioned(equations, covariances, first)
        self._absorbed = absorbed = equations.absorb(inner.absorbed_root)
        self._few = few = equations.stack.starts[first]
        columns = np.eye(equations.stack.size, few)
        # BᵀM[Z_F Y]
        crossed = np.hstack([self.reduced(columns) if few else columns, absorbed.sums])
        gram = np.vstack([crossed[:few], np.hstack([absorbed.sums[:few].T, absorbed.gram])])
        # An error in a column of Z_F is multiplied by that column's effect.
        reach = np.ones(len(gram))
        reach[:few] += sum(np.trace(covariance) for covariance in covariances[1 : 1 + first])
        found, self._probe_spill = self._solve(crossed[few:], np.diag(gram), reach, guess)
        data, self.converged = slice(len(gram)), found.converged
        gram -= found.quadratic(data)
        self._dense = Dense(equations.stack[:first], gram[:few, :few], covariances[1 : 1 + first])
        few_effects, few_sums = self._dense.solve(gram[:few, few:])
        self.gram = gram[few:, few:] - gram[few:, :few] @ few_effects
        effects = inner.effects(found.solution[:, data])
        net_sums = crossed[few:] - found.spill[:, data]
        self._carried, self._carried_sums = effects[:, :few], net_sums[:, :few]
        self.effects = np.vstack([few_effects, effects[:, few:] - self._carried @ few_effects])
        remainders = [levels.remainders for levels in inner.levels]
        left = net_sums[:, few:] - self._carried_sums @ few_effects
        self.sums = np.vstack([few_sums, inner.stack.times(remainders, left)])
        self._solved_spill = found.spill[:, len(gram) :]
        self.guess = _Guess(net_sums, found.solution[:, len(gram) :], np.diag(self.gram))

    def _solve(
        self, sums: Floats, sizes: Floats, reach: Floats, guess: _Guess | None
    ) -> tuple[Iterate, Floats]:
        """Solve for the data's columns and the probes together; and give the probes' own spill."""
        inner, probes, width = self._inner, self._probes, sums.shape[1]
        right = np.hstack([inner.right_side(sums), probes])
        start, ceiling = right.copy(), np.full(width, np.inf)
        if guess:
            start[:, :width] = inner.right_side(guess.net_sums)
            start[:, width : width + guess.probes.shape[1]] = guess.probes
            ceiling[self._few :] = guess.sizes
        else:
            start[:, :width] = 0
        spill, probe_spill = np.split(inner.spill(np.hstack([start, probes])), [right.shape[1]], 1)

        def is_done(at: Iterate) -> np.ndarray:
            # The squared errors that would move an estimate by about a standard error.
            left = np.minimum(sizes - at.explained()[:width], ceiling) / reach
            units = np.append(left / self._equations.n, np.full(probes.shape[1], len(probes)))
            return np.asarray(inner.error_bound(at.residual) <= self._accuracy**2 * units)

        at = inner.start(right, start, spill)
        probe_spill = probe_spill.copy()
        del start, spill  # the client's peak memory is in the solve
        return inner.solve(at, is_done, MAX_STEPS), probe_spill

    @property
    def spread(self) -> _ProbedSpread:
        inner, root = self._inner, self._dense.root()
        probed = inner.effects(np.hstack([self.guess.probes, self._probes]))
        columns = np.block(
            [[np.zeros((self._few, probed.shape[1])), root], [probed, -self._carried @ root]]
        )
        return _ProbedSpread(Padded(columns), self._probes.shape[1])

    def reduced(self, vectors: Floats) -> Floats:
        equations = self._equations
        beyond = equations.beyond_grams(self._inner.absorbed_root, vectors)
        return beyond + equations.stack.times(equations.grams, vectors)

    def remaining(self, gram: Floats, sums: Floats) -> Floats:
        def is_done(at: Iterate) -> np.ndarray:
            size = column_products(at.residual, at.residual)
            return size <= _ROUGH * (np.diag(gram) - at.explained())

        inner = self._inner
        few_sums, other_sums = np.split(sums, [self._few])
        found = inner.solve(inner.start(inner.right_side(other_sums)), is_done, MAX_STEPS)
        self.converged &= found.converged
        few_sums = few_sums - self._carried.T @ other_sums
        few_effects, _ = self._dense.solve(few_sums)
        return gram - found.quadratic() - few_sums.T @ few_effects

    def traces(self) -> list[Floats]:
        return self._dense.traces() + [
            times(levels.remainders, levels.grams).sum(axis=0) - probed.summed(levels.remainders)
            for levels, probed in zip(self._inner.levels, self._spreads, strict=True)
        ]

    def variances(self) -> list[LevelVariances]:
        groups = zip(self._inner.levels, self._spreads, strict=True)
        return self._dense.variances() + [own.variances(rest.by_level()) for own, rest in groups]

    def log_determinants(self) -> Floats:
        inner = self._inner
        # A constant can move between two groups' effects at almost no cost. Those directions would
        # give most of the noise, so they are taken out of the probes and measured on their own.
        constants = block_diag(*(flat(levels.grams) for levels in inner.levels))
        known = orth(inner.right_side(constants))
        right = np.hstack([known, self._probes - known @ (known.T @ self._probes)])
        limits = _QUADRATURE * column_products(right, right)
        cold = inner.solve(
            inner.start(right), lambda at: inner.error_bound(at.residual) <= limits, MAX_STEPS
        )
        self.converged &= cold.converged
        measured, probed = np.split(cold.log_forms(), [known.shape[1]])
        exact = self._absorbed.log_determinant + self._dense.log_determinant
        exact += sum(levels.log_determinant for levels in inner.levels) + float(measured.sum())
        return exact + probed

    @cached_property
    def _spreads(self) -> list[_Probed]:
        columns = self._solved_spill, self._probe_spill, self._carried_sums @ self._dense.root()
        return [
            _Probed(*group) for group in zip(*map(self._inner.stack.split, columns), strict=True)
        ]
