"""The best linear unbiased predictor: Henderson's equations, by conjugate gradients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from dask_crossed.engine.jit import Floats

# The effects are less accurate than the residual, so a few more steps are taken than it asks for.
_MARGIN = 30


@dataclass(frozen=True)
class Solution:
    """The GLS mean, the effects with rows first, and how the iteration ended."""

    mean: float
    effects: Floats
    iterations: int
    residual: float


def solve(
    multiply: Callable[[Floats], Floats],
    counts: Floats,
    means: Floats,
    n_rows: int,
    variances: Sequence[float],
    tol: float,
    max_iter: int,
    on_step: Callable[[int], None],
) -> Solution:
    """Solve for (μ, a, b), given each level's count and mean and a pass that applies Z and Zᵀ."""
    n = counts[:n_rows].sum()
    centre = float((counts * means)[:n_rows].sum() / n)
    prior = np.repeat(variances[:2], [n_rows, len(counts) - n_rows])
    # A factor without variance has no effects: its unknowns stay at 0.
    free = np.append(1.0, prior > 0)
    diagonal = np.append(n, counts + variances[2] / np.where(prior > 0, prior, np.inf))

    def apply(x: Floats) -> Floats:
        product: Floats = diagonal * x
        product[0] += (counts * x[1:]).sum()
        product[1:] += counts * x[0] + multiply(np.ascontiguousarray(x[1:]))
        product *= free
        return product

    iterations = 0

    def count(_: Floats) -> None:
        nonlocal iterations
        iterations += 1
        on_step(iterations)

    right = free * np.append(0.0, counts * (means - centre))
    size = float(np.linalg.norm(right))
    shape = (len(right), len(right))
    jacobi = LinearOperator(shape, lambda r: r / diagonal, dtype=float)
    operator = LinearOperator(shape, apply, dtype=float)
    x, _ = cg(
        operator,
        right / (size or 1),
        rtol=tol / _MARGIN,
        maxiter=max_iter,
        M=jacobi,
        callback=count,
    )
    residual = float(np.linalg.norm(apply(x) - right / size)) if size else 0.0
    x *= size
    # Each factor's exact effects sum to 0. Trading a constant with μ is what converges last.
    for effects in np.split(x[1:], [n_rows]):
        x[0] += (constant := effects.mean())
        effects -= constant
    return Solution(centre + float(x[0]), x[1:], iterations, residual)
