"""Conjugate gradients for Ω with a block Jacobi preconditioner, on many right-hand sides at once.

C is its blocks C_l on the diagonal plus the off-diagonal part O. With Ψ_l a root of
(C_l + Γ⁻¹)⁻¹, the preconditioned matrix T has the identity on its diagonal:

    Ω = Ψ T⁻¹ Ψᵀ        T = I + ΨᵀOΨ

Nothing divides by a variance, so one may be 0. A group with no prior has Γ⁻¹ = 0. T is then
singular, but the iteration still converges if the right side comes from a response.

Where the vectors are long, a few columns are solved at a time, so that the working arrays of a step
and of its pass stay small beside the solution.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_crossed.arrays import Floats, Ints, Mask, writable
from dask_crossed.solvers.blocks import woodbury_by_group
from dask_crossed.solvers.equations import Equations
from dask_crossed.solvers.kernels.blocks import add_scaled
from dask_crossed.symmetric import square_root

# A squared relative residual below this is rounding.
_ROUNDING = 1e-30
# So is a C_l below this share of its level's weight.
_CANCELLED = 1e-11
# And an eigenvalue of T below this.
_FLAT = 1e-14
# A batch of columns has at most so many numbers, but its rows fill whole cache lines of so many.
_BATCH_NUMBERS, _LINE = 1 << 23, 8


@dataclass
class Iterate:
    """An approximation to T⁻¹ right.

    Attributes
    ----------
    off_diagonal
        OΨ solution: what the other levels' effects bring into each level's sums.
    right_sizes, sizes
        The squared length of each column of right, and of the residual.
    error_bounds
        A bound on each column's residualᵀT⁻¹residual, if every group has a prior.
    explained
        The diagonal of `quadratic`.
    alphas, betas
        The coefficients of each iteration, NaN for a column that did not move.
    gains
        What each iteration added to `explained`. Those still to come sum to the squared error.
    """

    solution: Floats
    off_diagonal: Floats
    residual: Floats
    right_sizes: Floats
    sizes: Floats
    error_bounds: Floats
    explained: Floats
    alphas: list[Floats] = field(default_factory=list)
    betas: list[Floats] = field(default_factory=list)
    gains: list[Floats] = field(default_factory=list)
    converged: bool = False

    def quadratic(self, right: Floats) -> Floats:
        """rightᵀT⁻¹right, given the first columns of right, with an error of second order."""
        x, residual = self.solution[:, : right.shape[1]], self.residual[:, : right.shape[1]]
        product = right.T @ x + x.T @ residual
        return (product + product.T) / 2

    def log_forms(self) -> Floats:
        """rightᵀ(log T − T + I)right by Lanczos quadrature, if the iteration started from 0.

        T − I has no trace, so taking it away changes only the noise of random probes.
        """
        forms = []
        for alphas, betas in zip(np.transpose(self.alphas), np.transpose(self.betas), strict=True):
            alphas, betas = alphas[np.isfinite(alphas)], betas[np.isfinite(alphas)]
            diagonal = 1 / alphas + np.append(0, betas / alphas)[:-1]
            nodes, vectors = eigh_tridiagonal(diagonal, (np.sqrt(betas) / alphas)[:-1])
            forms.append(vectors[0] ** 2 @ np.log(nodes) - diagonal[0] + 1)
        return np.asarray(self.right_sizes * np.array(forms))


def column_products(left: Floats, right: Floats) -> Floats:
    """The inner product of each column with its counterpart."""
    return np.asarray(np.einsum("ij,ij->j", left, right))


class BlockJacobi:
    """T for the groups of B from `first` on, as if the effects of those before were 0.

    Making it takes one pass, for the blocks C_l.

    Attributes
    ----------
    groups
        For each of those groups, Woodbury's identity for the C_l.
    """

    def __init__(
        self, equations: Equations, covariances: Sequence[Floats | None], first: int = 0
    ) -> None:
        self._equations, self.layout = equations, equations.layout[first:]
        self._skipped = equations.layout.starts[first]
        self.absorbed_root, *roots = (g if g is None else square_root(g) for g in covariances)
        self.schur_diagonal = equations.schur_diagonal(self.absorbed_root)
        blocks, grams = self.schur_diagonal[first:], equations.products.grams[first:]
        for c, n, root in zip(blocks, grams, roots[first:], strict=True):
            if root is None:  # rounding must not pass for information on a level that has none
                c[c < _CANCELLED * n] = 0
        self.groups = woodbury_by_group(blocks, roots[first:])
        self._roots = [group.variance_roots for group in self.groups]
        self._absorbed_parts = [n - c for n, c in zip(grams, blocks, strict=True)]
        sizes = zip(blocks, covariances[1 + first :], self.layout.widths, strict=True)
        self._scales = np.concatenate(
            [
                np.repeat(np.ones(len(c)) if g is None else 1 + np.tensordot(c, g), d)
                for c, g, d in sizes
            ]
        )

    def effects(self, solution: Floats) -> Floats:
        """Ψ solution."""
        return self.layout.times(self._roots, solution)

    def right_side(self, sums: Floats) -> Floats:
        """Ψᵀ sums."""
        return self.layout.times(self._roots, sums, True)

    def off_diagonal(self, solution: Floats) -> Floats:
        """OΨ solution: one pass for each batch."""
        if len(batches := self._batches(solution.shape[1])) > 1:
            product = np.empty(solution.shape)
            for batch in batches:
                product[:, batch] = self.off_diagonal(solution[:, batch])
            return product
        effects = self.effects(solution)
        whole = np.pad(effects, ((self._skipped, 0), (0, 0))) if self._skipped else effects
        beyond = self._equations.schur_product_less_grams(self.absorbed_root, whole)
        product = self.layout.times(self._absorbed_parts, effects)
        product += beyond[self._skipped :]
        return product

    def cold_start(self, right: Floats) -> Iterate:
        """From 0. The array `right` becomes the residual."""
        return self.warm_start(right, np.zeros(right.shape), np.zeros(right.shape))

    def warm_start(self, right: Floats, guess: Floats, off_diagonal: Floats) -> Iterate:
        """From a guess whose `off_diagonal` is known. The iterate takes over all three arrays."""
        right_sizes, explained = column_products(right, right), column_products(guess, right)
        residual = writable(right)
        residual -= guess
        residual -= self.right_side(off_diagonal)
        return Iterate(
            solution=writable(guess),
            off_diagonal=writable(off_diagonal),
            residual=residual,
            right_sizes=right_sizes,
            sizes=column_products(residual, residual),
            error_bounds=self._error_bounds(residual),
            explained=explained + column_products(guess, residual),
        )

    def solve(self, at: Iterate, is_done: Callable[[Iterate], Mask], max_steps: int) -> Iterate:
        """Improve each column until it is done, and at least once. Each step is one pass.

        A guess that was left as it is would give the search its last gradient again.
        """
        active, at.converged = np.flatnonzero(at.sizes > 0), True
        for batch in self._batches(len(active)):
            columns = active[batch]
            direction = at.residual.take(columns, axis=1)
            for _ in range(max_steps):
                direction = self._step(at, columns, direction)
                goes_on = (~is_done(at) & (at.sizes > _ROUNDING * at.right_sizes))[columns]
                if not goes_on.any():
                    break
                if not goes_on.all():
                    columns, direction = columns[goes_on], direction.compress(goes_on, axis=1)
            else:
                at.converged = False
        return at

    def _step(self, at: Iterate, columns: Ints, direction: Floats) -> Floats:
        """Move these columns along their directions, and return the next directions."""
        off_diagonal = self.off_diagonal(direction)
        image = self.right_side(off_diagonal)
        image += direction
        before, sizes = at.sizes[columns], at.sizes.copy()
        alpha, beta = np.full((2, len(at.sizes)), np.nan)
        curvatures = column_products(direction, image)
        # Where T is singular, rounding leaves a residual along which no step can gain.
        is_flat = curvatures <= _FLAT * before
        alpha[columns] = before / np.where(is_flat, np.inf, curvatures)
        add_scaled(at.solution, columns, alpha[columns], direction)
        add_scaled(at.off_diagonal, columns, alpha[columns], off_diagonal)
        add_scaled(at.residual, columns, -alpha[columns], image)
        following = at.residual.take(columns, axis=1, out=image, mode="clip")
        at.sizes[columns] = np.where(is_flat, 0, column_products(following, following))
        at.error_bounds[columns] = self._error_bounds(following)
        at.gains.append(np.nan_to_num(alpha * sizes))
        at.explained += at.gains[-1]
        beta[columns] = at.sizes[columns] / before
        at.alphas.append(alpha)
        at.betas.append(beta)
        add_scaled(following, np.arange(len(columns)), beta[columns], direction)
        return following

    def _error_bounds(self, residual: Floats) -> Floats:
        """From the fact that no eigenvalue of S is below 1."""
        return np.asarray(np.einsum("i,ij,ij->j", self._scales, residual, residual))

    def _batches(self, n_columns: int) -> list[slice]:
        step = max(_BATCH_NUMBERS // self.layout.size // _LINE, 1) * _LINE
        return [slice(first, first + step) for first in range(0, n_columns, step)]
