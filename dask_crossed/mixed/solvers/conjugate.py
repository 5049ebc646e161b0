"""Conjugate gradients for Ω with a block Jacobi preconditioner, on many right-hand sides at once.

C is its blocks C_l on the diagonal plus the off-diagonal part O. With Ψ_l a root of
(C_l + Γ⁻¹)⁻¹, the preconditioned matrix T has the identity on its diagonal:

    Ω = Ψ T⁻¹ Ψᵀ        T = I + ΨᵀOΨ

Nothing divides by a variance, so one may be 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_crossed.arrays import Floats, Mask
from dask_crossed.mixed.solvers.blocks import woodbury_by_group
from dask_crossed.mixed.solvers.equations import Equations
from dask_crossed.mixed.solvers.symmetric import square_root

# A squared relative residual below this is rounding.
_ROUNDING = 1e-30


@dataclass
class Iterate:
    """An approximation to T⁻¹ right.

    Attributes
    ----------
    off_diagonal
        OΨ solution: what the other levels' effects bring into each level's sums.
    alphas, betas
        The coefficients of each iteration, NaN for a column that had ended.
    """

    right: Floats
    solution: Floats
    off_diagonal: Floats
    residual: Floats
    alphas: list[Floats] = field(default_factory=list)
    betas: list[Floats] = field(default_factory=list)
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
        for alphas, betas in zip(np.transpose(self.alphas), np.transpose(self.betas), strict=True):
            alphas, betas = alphas[np.isfinite(alphas)], betas[np.isfinite(alphas)]
            diagonal = 1 / alphas + np.append(0, betas / alphas)[:-1]
            nodes, vectors = eigh_tridiagonal(diagonal, (np.sqrt(betas) / alphas)[:-1])
            forms.append(vectors[0] ** 2 @ np.log(nodes) - diagonal[0] + 1)
        scaled: Floats = column_products(self.right, self.right) * np.array(forms)
        return scaled


def column_products(left: Floats, right: Floats) -> Floats:
    """The inner product of each column with its counterpart."""
    products: Floats = np.einsum("ij,ij->j", left, right)
    return products


class BlockJacobi:
    """T for the groups of B from `first` on, as if the effects of those before were 0.

    Making it takes one pass, for the blocks C_l.

    Attributes
    ----------
    groups
        For each of those groups, Woodbury's identity for the C_l.
    """

    def __init__(self, equations: Equations, covariances: Sequence[Floats], first: int = 0) -> None:
        self._equations, self.layout = equations, equations.layout[first:]
        self._skipped = equations.layout.starts[first]
        self.absorbed_root, *roots = map(square_root, covariances)
        self.schur_diagonal = equations.schur_diagonal(self.absorbed_root)
        blocks = self.schur_diagonal[first:]
        self.groups = woodbury_by_group(blocks, roots[first:])
        self._roots = [group.variance_roots for group in self.groups]
        grams = equations.products.grams[first:]
        self._absorbed_parts = [n - c for n, c in zip(grams, blocks, strict=True)]
        sizes = zip(blocks, covariances[1 + first :], self.layout.widths, strict=True)
        self._scales = np.concatenate([np.repeat(1 + np.tensordot(c, g), d) for c, g, d in sizes])

    def effects(self, solution: Floats) -> Floats:
        """Ψ solution."""
        return self.layout.times(self._roots, solution)

    def right_side(self, sums: Floats) -> Floats:
        """Ψᵀ sums."""
        return self.layout.times(self._roots, sums, True)

    def off_diagonal(self, solution: Floats) -> Floats:
        """OΨ solution: one pass."""
        effects = self.effects(solution)
        whole = np.pad(effects, ((self._skipped, 0), (0, 0))) if self._skipped else effects
        product = self._equations.schur_product_less_grams(self.absorbed_root, whole)
        return product[self._skipped :] + self.layout.times(self._absorbed_parts, effects)

    def error_bound(self, residual: Floats) -> Floats:
        """A bound on residualᵀT⁻¹residual, from the fact that no eigenvalue of S is below 1."""
        bound: Floats = np.einsum("i,ij,ij->j", self._scales, residual, residual)
        return bound

    def cold_start(self, right: Floats) -> Iterate:
        zeros = np.zeros(right.shape)
        return Iterate(right, solution=zeros, off_diagonal=zeros.copy(), residual=right.copy())

    def warm_start(self, right: Floats, guess: Floats, off_diagonal: Floats) -> Iterate:
        """From a guess whose `off_diagonal` is known."""
        residual = right - guess - self.right_side(off_diagonal)
        return Iterate(right, guess.copy(), off_diagonal=off_diagonal.copy(), residual=residual)

    def solve(self, at: Iterate, is_done: Callable[[Iterate], Mask], max_steps: int) -> Iterate:
        """Improve each column until it is done, and at least once. Each step is one pass.

        A guess that was left as it is would give the search its last gradient again.
        """
        direction = at.residual.copy()
        size = column_products(at.residual, at.residual)
        rounding = _ROUNDING * column_products(at.right, at.right)
        active = size > 0
        while active.any() and len(at.alphas) < max_steps:
            some = slice(None) if active.all() else np.flatnonzero(active)
            moving = np.ascontiguousarray(direction[:, some])
            off_diagonal = self.off_diagonal(moving)
            image = moving + self.right_side(off_diagonal)
            alpha, beta = np.full((2, len(size)), np.nan)
            alpha[some] = size[some] / column_products(moving, image)
            at.solution[:, some] += alpha[some] * moving
            at.off_diagonal[:, some] += alpha[some] * off_diagonal
            at.residual[:, some] -= alpha[some] * image
            before = size
            size = column_products(at.residual, at.residual)
            beta[some] = size[some] / before[some]
            direction[:, some] = at.residual[:, some] + beta[some] * moving
            at.alphas.append(alpha)
            at.betas.append(beta)
            active &= ~is_done(at) & (size > rounding)
        at.converged = not active.any()
        return at
