"""The solver of linear cost: conjugate gradients, with Hutchinson's probes for the traces.

For a probe u of random signs, the pair ΨT⁻¹u and Ψu has a product whose mean is Ω. Each trace is
written as an exact term for levels on their own, less a term that is quadratic in the off-diagonal
part O. Only that small term is estimated.

Groups with few levels are not left to probes, which would be slow and noisy on them. They form the
*border* of the system: their columns Z_F are solved for beside Y, and then eliminated exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth

from dask_crossed.arrays import Floats, Ints, Mask, writable
from dask_crossed.solvers.blocks import (
    EffectsLayout,
    LevelVariances,
    flat,
    outer_products,
    outer_sums,
    times,
)
from dask_crossed.solvers.conjugate import BlockJacobi, Iterate
from dask_crossed.solvers.direct import Cholesky
from dask_crossed.solvers.equations import Equations
from dask_crossed.solvers.kernels.records import Signs, signs
from dask_crossed.solvers.leverages import KnownLeverages, ProbedLeverages
from dask_crossed.solvers.shard import Padded, Shard

MAX_STEPS = 2000
# How many effects of the smallest groups the border may hold.
MAX_BORDER = 64
# The relative error to which the information is needed.
_ROUGH = 1e-3
# The squared relative residual at which Lanczos quadrature has converged.
_QUADRATURE = 1e-6


def least_bytes(n_effects: int, n_columns: int, n_probes: int) -> int:
    """What a solve surely holds at once, for so many columns of Y. Passes take more besides.

    It has the iterate's three arrays and a temporary for each column and probe, BᵀY, BᵀMY and OΨu,
    and a few numbers of the preconditioner.
    """
    return 8 * n_effects * (6 * n_columns + 5 * n_probes + 6)


class IterativeSolver:
    """The `Solver` for any number of levels.

    A level's signs come from the hash of its label, which `words` has for each group in B, so the
    answer does not depend on the order of the records.
    """

    def __init__(
        self, layout: EffectsLayout, words: Sequence[Ints], seed: int, n_probes: int
    ) -> None:
        self.n_probes = n_probes
        self._layout, self._words, self._seed = layout, words, seed
        self._n_bordering = sum(start <= MAX_BORDER for start in layout.starts[1:])
        self._warm_start = _WarmStart()
        self._probes: Signs = np.empty((0, 0), np.int8)

    def solve(
        self, equations: Equations, covariances: Sequence[Floats], accuracy: float
    ) -> "_IterativeSystem":
        if self._probes.shape[1] != self.n_probes:
            probed = range(self._n_bordering, len(self._layout))
            self._probes = np.concatenate([self._signs(group) for group in probed])
        return _IterativeSystem(
            equations,
            covariances,
            n_bordering=self._n_bordering,
            probes=self._probes,
            warm_start=self._warm_start,
            accuracy=accuracy,
        )

    def _signs(self, group: int) -> Signs:
        # Probe by probe, so that adding probes keeps the earlier ones.
        random = np.random.default_rng([self._seed, group])
        salts = random.integers(2**63, size=(self.n_probes, self._layout.widths[group]))
        return signs(self._words[group], salts.T.ravel()).reshape(-1, self.n_probes)


class _Hutchinson(NamedTuple):
    """Rows that stand for each level's variance: mean(left rightᵀ) + border borderᵀ."""

    left: Floats
    right: Floats
    border: Floats

    def by_level(self) -> Floats:
        blocks: Floats = outer_products(self.left, self.right) / self.left.shape[2]
        blocks += outer_products(self.border, self.border)
        return (blocks + blocks.transpose(0, 2, 1)) / 2

    def summed(self, residual_makers: Floats) -> Floats:
        left, right, border = (times(residual_makers, rows) for rows in self)
        sums: Floats = outer_sums(left, right) + outer_sums(border, border).sum(axis=0)
        return (sums + sums.transpose(0, 2, 1)) / 2


@dataclass(frozen=True)
class _ProbedPropagation:
    """A `Propagation` by the three sets of columns of `_Hutchinson`, side by side."""

    columns: Padded
    n_probes: int

    @property
    def n_columns(self) -> int:
        return self.columns.n_columns

    def by_level(self, chunk: Shard) -> Floats:
        return self._split(chunk.gather(self.columns)).by_level()

    def summed(self, chunk: Shard, residual_makers: Floats) -> Floats:
        return self._split(chunk.gather(self.columns)).summed(residual_makers)

    def _split(self, rows: Floats) -> _Hutchinson:
        return _Hutchinson(*np.split(rows, [self.n_probes, 2 * self.n_probes], axis=2))


@dataclass
class _WarmStart:
    """What a solution leaves for the next: it changes little with the covariances.

    A solve empties it once it has its first guess, to make room, and fills it when it ends.

    Attributes
    ----------
    net_sums
        Each probed level's sums of [Z_F Y], less the other levels' effects.
    probes
        T⁻¹u.
    sizes
        The diagonal of YᵀV⁻¹Y.
    """

    net_sums: Floats | None = None
    probes: Floats | None = None
    sizes: Floats | float = np.inf


class _IterativeSystem:
    """A `System`: absorb the largest group, solve for the probed ones, eliminate the border."""

    def __init__(
        self,
        equations: Equations,
        covariances: Sequence[Floats],
        *,
        n_bordering: int,
        probes: Signs,
        warm_start: _WarmStart,
        accuracy: float,
    ) -> None:
        self._equations, self._probes, self._accuracy = equations, probes, accuracy
        self._border = equations.layout[:n_bordering]
        self._border_covariances = covariances[1 : 1 + n_bordering]
        self._jacobi = BlockJacobi(equations, covariances, n_bordering)
        self.schur_diagonal = self._jacobi.schur_diagonal
        self._solve(warm_start)

    def _bordered(self) -> tuple[Floats, Floats]:
        """The cross-products under M of [Z_F Y]: with itself, and with the probed groups."""
        size, absorbed = self._border.size, self._equations.absorb(self._jacobi.absorbed_root)
        self._absorbed_log_determinant = absorbed.log_determinant
        columns = np.eye(self._equations.layout.size, size)
        sums = np.hstack([self.schur_product(columns), absorbed.sums]) if size else absorbed.sums
        gram = np.vstack([sums[:size], np.hstack([absorbed.sums[:size].T, absorbed.gram])])
        return gram, sums[size:]

    def _solve(self, warm_start: _WarmStart) -> None:
        """Solve for the columns [Z_F Y] and for the probes together."""
        gram, sums = self._bordered()
        jacobi, probes, equations = self._jacobi, self._probes, self._equations
        width, border = len(gram), self._border.size
        ceiling = np.full(width, np.inf)
        ceiling[border:] = warm_start.sizes
        # An error in a column of Z_F is multiplied by that column's effect.
        amplification = np.ones(width)
        amplification[:border] += sum(map(np.trace, self._border_covariances))

        def is_done(at: Iterate) -> Mask:
            # The squared errors that would move an estimate by about a standard error.
            left = np.minimum(np.diag(gram) - at.explained[:width], ceiling)
            if equations.is_scale_known:
                left[border + equations.n_fixed :] = equations.n
            units = left / amplification / equations.n
            units = np.append(units, np.full(probes.shape[1], len(probes)))
            return np.asarray(at.error_bounds <= self._accuracy**2 * units)

        at, probes_off_diagonal = self._first_iterate(sums, warm_start)
        self.converged = jacobi.solve(at, is_done, MAX_STEPS).converged
        gram = gram - at.quadratic(jacobi.right_side(sums))
        solution, off_diagonal = at.solution, at.off_diagonal
        del at  # and its residual
        effects, net_sums = jacobi.effects(solution[:, :width]), sums - off_diagonal[:, :width]
        self._solved_probes = solution[:, width:].copy()  # T⁻¹u
        del solution, sums
        self._eliminate_border(gram, effects, net_sums)
        self._propagate(net_sums, off_diagonal[:, width:], probes_off_diagonal)
        warm_start.net_sums, warm_start.probes = net_sums, self._solved_probes
        warm_start.sizes = np.diag(self.gram)

    def _first_iterate(self, sums: Floats, warm_start: _WarmStart) -> tuple[Iterate, Floats]:
        """One pass, which also gives OΨu."""
        jacobi, probes, width = self._jacobi, self._probes, sums.shape[1]
        end = width + probes.shape[1]
        guess = np.hstack([np.zeros(sums.shape), probes, probes])
        if warm_start.net_sums is not None and warm_start.probes is not None:
            guess[:, :width] = jacobi.right_side(warm_start.net_sums)
            guess[:, width : width + warm_start.probes.shape[1]] = warm_start.probes
            warm_start.net_sums = warm_start.probes = None
        products = jacobi.off_diagonal(guess)
        # Views would keep the whole arrays alive.
        guess = guess[:, :end].copy()
        products, of_probes = products[:, :end].copy(), products[:, end:].copy()
        right = np.hstack([jacobi.right_side(sums), probes])
        return jacobi.warm_start(right, guess, products), of_probes

    def _eliminate_border(self, gram: Floats, effects: Floats, net_sums: Floats) -> None:
        """Those given are for [Z_F Y], and allow only for the probed groups' effects."""
        jacobi = self._jacobi
        f, y = slice(self._border.size), slice(self._border.size, None)  # the columns Z_F and Y
        self._factor = Cholesky(self._border, gram[f, f], self._border_covariances)
        own_effects, own_sums = self._factor.solve(gram[f, y])
        self.gram = gram[y, y] - gram[y, f] @ own_effects
        self.effects = np.vstack([own_effects, effects[:, y] - effects[:, f] @ own_effects])
        makers = [group.residual_makers for group in jacobi.groups]
        probed_sums = jacobi.layout.times(makers, net_sums[:, y] - net_sums[:, f] @ own_effects)
        self.sums = np.vstack([own_sums, probed_sums])
        self._border_effects = effects[:, f].copy()

    def _propagate(self, net_sums: Floats, of_solved: Floats, of_probes: Floats) -> None:
        """What the other levels' errors bring into each probed level's sums, by OΨT⁻¹u and OΨu."""
        border = net_sums[:, : self._border.size] @ self._factor.root()
        columns = writable(of_solved), of_probes, border
        by_group = zip(*map(self._jacobi.layout.split, columns), strict=True)
        rests = [_Hutchinson(*group) for group in by_group]
        self._propagated = [rest.by_level() for rest in rests]
        self._probed_traces = [
            times(own.residual_makers, own.grams).sum(axis=0) - rest.summed(own.residual_makers)
            for own, rest in zip(self._jacobi.groups, rests, strict=True)
        ]

    def propagation(self) -> _ProbedPropagation:
        return _ProbedPropagation(Padded(self._columns(self._solved_probes)), self._probes.shape[1])

    def leverages(self) -> ProbedLeverages:
        layout = self._equations.layout
        shapes = zip(self._border.counts, self._border.widths, strict=True)
        blocks = [np.zeros((count, d, d)) for count, d in shapes]
        blocks += [group.variances for group in self._jacobi.groups]
        return ProbedLeverages(
            diagonal=KnownLeverages(layout.banded(blocks), layout.positions()),
            columns=self._columns(self._solved_probes - self._probes),
            n_probes=self._probes.shape[1],
        )

    def _columns(self, left: Floats) -> Floats:
        """Ψ left, Ψu and a root of the border's part of Ω, side by side."""
        root = self._factor.root()
        probed = self._jacobi.effects(np.hstack([left, self._probes]))
        above = np.zeros((self._border.size, probed.shape[1]))
        return np.block([[above, root], [probed, -self._border_effects @ root]])

    def schur_product(self, vectors: Floats) -> Floats:
        return self._equations.schur_product(self._jacobi.absorbed_root, vectors)

    def whole_gram(self, gram: Floats, sums: Floats) -> Floats:
        def is_done(at: Iterate) -> Mask:
            return at.sizes <= _ROUGH * (np.diag(gram) - at.explained)

        jacobi = self._jacobi
        border_sums, probed_sums = np.split(sums, [self._border.size])
        right = jacobi.right_side(probed_sums)
        solved = jacobi.solve(jacobi.cold_start(right.copy()), is_done, MAX_STEPS)
        self.converged &= solved.converged
        border_sums = border_sums - self._border_effects.T @ probed_sums
        border_effects, _ = self._factor.solve(border_sums)
        return gram - solved.quadratic(right) - border_sums.T @ border_effects

    def traces(self) -> list[Floats]:
        return self._factor.traces() + self._probed_traces

    def level_variances(self) -> list[LevelVariances]:
        groups = zip(self._jacobi.groups, self._propagated, strict=True)
        probed = [own.level_variances(rest) for own, rest in groups]
        return self._factor.level_variances() + probed

    def log_determinants(self) -> Floats:
        jacobi = self._jacobi
        # A constant can move between two groups' effects at almost no cost. Those directions would
        # give most of the noise, so they are deflated: taken out of the probes, and measured alone.
        constants = block_diag(*(flat(group.grams) for group in jacobi.groups))
        deflated = orth(jacobi.right_side(constants))
        right = np.hstack([deflated, self._probes - deflated @ (deflated.T @ self._probes)])
        solved = jacobi.solve(
            jacobi.cold_start(right),
            lambda at: at.error_bounds <= _QUADRATURE * at.right_sizes,
            MAX_STEPS,
        )
        self.converged &= solved.converged
        measured, probed = np.split(solved.log_forms(), [deflated.shape[1]])
        exact = self._absorbed_log_determinant + self._factor.log_determinant
        exact += sum(group.log_determinant for group in jacobi.groups) + float(measured.sum())
        return exact + probed
