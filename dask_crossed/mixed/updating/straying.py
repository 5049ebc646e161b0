"""How far new records stray from what the model expected of them.

Their residuals r have the covariance V, from the noise and the errors of the effects and of the
coefficients. They are regressed on the fixed columns X, by generalised least squares.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats
from dask_crossed.mixed.updating.solving import Solved

# A job runs every night, so a false alarm must be rare: this is the chance of one from each test.
_CHANCE = 1e-4
# An eigenvalue below this share of the largest is rounding.
_NONE = 1e-10


class Straying(NamedTuple):
    """The fields of `Update` that have these names."""

    shift: float
    dispersion: float


def straying(solved: Solved, n: int, pearson: float | None) -> Straying:
    """`pearson` is the statistic that a generalised model expects. A linear one has None."""
    p = len(solved.gram) // 2
    across = solved.gram[:p, p:]
    gram = solved.gram[p:, p:] - across.T @ np.linalg.solve(solved.gram[:p, :p] + np.eye(p), across)
    # Directions of the coefficients that move η by 1 in root mean square, and err independently.
    sizes, vectors = _seen(solved.sums.products.gram[p:-1, p:-1] / solved.sums.weight)
    units = vectors / np.sqrt(sizes)
    information, vectors = _seen(units.T @ gram[:-1, :-1] @ units)
    moves = gram[-1, :-1] @ units @ vectors / information
    tests = moves**2 * information
    shift = float(np.linalg.norm(moves[len(tests) * special.chdtrc(1, tests) < _CHANCE]))
    if pearson is None:
        return Straying(shift, _of_squares(max(gram[-1, -1] - tests.sum(), 0), n - len(tests)))
    return Straying(shift, _of_pearson(solved.sums.pearson, pearson))


def _seen(gram: Floats) -> tuple[Floats, Floats]:
    """Its eigenvalues and eigenvectors, but for directions that the records say nothing of."""
    values, vectors = np.linalg.eigh(gram)
    is_seen = values > _NONE * values.max(initial=0)
    return values[is_seen], vectors[:, is_seen]


def _of_squares(squares: float, freedom: int) -> float:
    """The regression's residual sum of squares is χ² under the model."""
    if freedom < 1:
        return 1.0
    tail = min(special.chdtr(freedom, squares), special.chdtrc(freedom, squares))
    return float(squares / freedom) if 2 * tail < _CHANCE else 1.0


def _of_pearson(sums: Floats, expected: float) -> float:
    """Only an excess counts: with rare counts the statistic is usually below its mean."""
    count, total, squares = sums
    if not count:
        return 1.0
    ratio = total / count / expected
    # A few records may show no scatter of their own, so it is taken as at least a normal's.
    error = np.sqrt(max(squares / count / expected**2 - ratio**2, 2) / count)
    return float(ratio) if special.ndtr((1 - ratio) / error) < _CHANCE else 1.0
