"""Algebra on one small matrix for each level, where NumPy would spend its time on calls."""

import numpy as np

from dask_crossed.arrays import Floats, Ints
from dask_crossed.engine.jit import kernel, reducing_kernel


@kernel
def variance_roots(grams: Floats, root: Floats) -> tuple[Floats, float]:
    """Ψ = Λ Δ⁻ᵀ for each level, where ΔΔᵀ = I + ΛᵀNΛ; and the sum of log |ΔΔᵀ|."""
    d = len(root)
    out, half, lower = np.empty(grams.shape), np.empty((d, d)), np.empty((d, d))
    log_determinant = 0.0
    for i in range(len(grams)):
        for a in range(d):
            for b in range(d):
                total = 0.0
                for c in range(d):
                    total += grams[i, a, c] * root[c, b]
                half[a, b] = total
        determinant = 1.0
        for a in range(d):
            for b in range(a + 1):
                total = 1.0 if a == b else 0.0
                for c in range(d):
                    total += root[c, a] * half[c, b]
                for c in range(b):
                    total -= lower[a, c] * lower[b, c]
                # No pivot is below 1, but for rounding.
                lower[a, b] = np.sqrt(max(total, 1.0)) if a == b else total / lower[b, b]
            determinant *= lower[a, a]
            for c in range(d):
                total = root[c, a]
                for b in range(a):
                    total -= out[i, c, b] * lower[a, b]
                out[i, c, a] = total / lower[a, a]
        log_determinant += 2 * np.log(determinant)
    return out, log_determinant


@kernel
def multiply(blocks: Floats, rows: Floats, transposed: bool) -> Floats:
    """Each level's block, or its transpose, times its rows."""
    n, d, m = rows.shape
    out = np.zeros(rows.shape)
    for i in range(n):
        for a in range(d):
            for b in range(d):
                weight = blocks[i, b, a] if transposed else blocks[i, a, b]
                for j in range(m):
                    out[i, a, j] += weight * rows[i, b, j]
    return out


@kernel
def add_scaled(out: Floats, columns: Ints, weights: Floats, vectors: Floats) -> None:
    """``out[:, columns] += weights * vectors``, with no temporary."""
    for i in range(len(out)):
        for j in range(len(columns)):
            out[i, np.uint64(columns[j])] += weights[j] * vectors[i, j]


@kernel
def outer_sums(left: Floats, right: Floats) -> Floats:
    """Σ_levels left rightᵀ, column by column: (d, d, columns)."""
    n, d, m = left.shape
    out = np.zeros((d, d, m))
    for i in range(n):
        for a in range(d):
            for b in range(d):
                for j in range(m):
                    out[a, b, j] += left[i, a, j] * right[i, b, j]
    return out


@reducing_kernel
def outer_products(left: Floats, right: Floats) -> Floats:
    """Each level's left rightᵀ."""
    n, d, m = left.shape
    out = np.empty((n, d, d))
    for i in range(n):
        for a in range(d):
            for b in range(d):
                total = 0.0
                for j in range(m):
                    total += left[i, a, j] * right[i, b, j]
                out[i, a, b] = total
    return out
