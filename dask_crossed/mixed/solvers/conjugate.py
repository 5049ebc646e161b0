"""Conjugate gradients for Ω, on many right-hand sides in one pass.

C is its blocks C_l on the diagonal plus the rest, O. With Ψ the root of each block's own shrinker,
Ω = Ψ T⁻¹ Ψᵀ, where T = I + ΨᵀOΨ has ones on its diagonal. Nothing divides by a variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_crossed.arrays import Floats
from dask_crossed.mixed.solvers.equations import Equations, shrinkages
from dask_crossed.mixed.solvers.symmetric import square_root


@dataclass
class Iterate:
    """An approximation to T⁻¹ right.

    Attributes
    ----------
    spill
        OΨ solution: what the other levels' effects bring into each level's sums.
    steps, turns
        The coefficients α and β of each iteration, NaN for a column that had ended.
    """

    right: Floats
    solution: Floats
    spill: Floats
    residual: Floats
    steps: list[Floats] = field(default_factory=list)
    turns: list[Floats] = field(default_factory=list)
    converged: bool = False

    def quadratic(self, columns: slice = slice(None)) -> Floats:
        """rightᵀT⁻¹right for these columns, with an error of second order."""
        x = self.solution[:, columns]
        product = self.right[:, columns].T @ x + x.T @ self.residual[:, columns]
        return (product + product.T) / 2

    def explained(self) -> Floats:
        """The diagonal of `quadratic`."""
        return column_products(self.solution, self.right + self.residual)

    def log_forms(self) -> Floats:
        """rightᵀ(log T − T + I)right by Lanczos quadrature, if the iteration started from 0.

        T − I has no trace, so taking it away changes only the noise of random probes.
        """
        forms = []
        for steps, turns in zip(np.transpose(self.steps), np.transpose(self.turns), strict=True):
            steps, turns = steps[np.isfinite(steps)], turns[np.isfinite(steps)]
            diagonal = 1 / steps + np.append(0, turns / steps)[:-1]
            nodes, vectors = eigh_tridiagonal(diagonal, (np.sqrt(turns) / steps)[:-1])
            forms.append(vectors[0] ** 2 @ np.log(nodes) - diagonal[0] + 1)
        scaled: Floats = column_products(self.right, self.right) * np.array(forms)
        return scaled


def column_products(left: Floats, right: Floats) -> Floats:
    """The inner product of each column with its counterpart."""
    products: Floats = np.einsum("ij,ij->j", left, right)
    return products


class Preconditioned:
    """T for the groups of B from `first` on, as if the effects of those before were 0."""

    def __init__(self, equations: Equations, covariances: Sequence[Floats], first: int = 0) -> None:
        self._equations, self.stack = equations, equations.stack[first:]
        self._skipped = equations.stack.starts[first]
        self.absorbed_root, *roots = map(square_root, covariances)
        blocks = equations.diagonal(self.absorbed_root)[first:]
        self.levels = shrinkages(blocks, roots[first:])
        self._taken = [n - c for n, c in zip(equations.grams[first:], blocks, strict=True)]
        self._roots = [levels.roots for levels in self.levels]
        sizes = zip(blocks, covariances[1 + first :], self.stack.widths, strict=True)
        self._scales = np.concatenate([np.repeat(1 + np.tensordot(c, g), d) for c, g, d in sizes])

    def effects(self, solution: Floats) -> Floats:
        """Ψ solution."""
        return self.stack.times(self._roots, solution)

    def right_side(self, sums: Floats) -> Floats:
        """Ψᵀ sums."""
        return self.stack.times(self._roots, sums, True)

    def spill(self, solution: Floats) -> Floats:
        """OΨ solution: one pass."""
        effects = self.effects(solution)
        whole = np.pad(effects, ((self._skipped, 0), (0, 0))) if self._skipped else effects
        product = self._equations.beyond_grams(self.absorbed_root, whole)[self._skipped :]
        return product + self.stack.times(self._taken, effects)

    def error_bound(self, residual: Floats) -> Floats:
        """A bound on residualᵀT⁻¹residual, from the fact that no eigenvalue of S is below 1."""
        bound: Floats = np.einsum("i,ij,ij->j", self._scales, residual, residual)
        return bound

    def start(
        self, right: Floats, guess: Floats | None = None, spill: Floats | None = None
    ) -> Iterate:
        """From 0, or from a guess whose `spill` is known."""
        if guess is None or spill is None:
            return Iterate(right, np.zeros(right.shape), np.zeros(right.shape), right.copy())
        return Iterate(right, guess.copy(), spill.copy(), right - guess - self.right_side(spill))

    def solve(
        self, at: Iterate, is_done: Callable[[Iterate], np.ndarray], max_steps: int
    ) -> Iterate:
        """Improve each column until it is done, and at least once.

        A guess that was left as it is would give the optimiser its last gradient again.
        """
        direction = at.residual.copy()
        size = column_products(at.residual, at.residual)
        rounding = 1e-30 * column_products(at.right, at.right)
        active = size > 0
        while active.any() and len(at.steps) < max_steps:
            some = slice(None) if active.all() else np.flatnonzero(active)
            moving = np.ascontiguousarray(direction[:, some])
            spill = self.spill(moving)
            image = moving + self.right_side(spill)
            step, turn = np.full((2, len(size)), np.nan)
            step[some] = size[some] / column_products(moving, image)
            at.solution[:, some] += step[some] * moving
            at.spill[:, some] += step[some] * spill
            at.residual[:, some] -= step[some] * image
            before = size
            size = column_products(at.residual, at.residual)
            turn[some] = size[some] / before[some]
            direction[:, some] = at.residual[:, some] + turn[some] * moving
            at.steps.append(step)
            at.turns.append(turn)
            active &= ~is_done(at) & (size > rounding)
        at.converged = not active.any()
        return at
