"""Which sums of a formula's fixed columns the data determine, where some columns were aliased.

A sum lᵀβ is estimable if l is orthogonal to the null space of X. Any other has a value that only
reflects which columns were dropped.
"""

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.questions.regression import Regression

ON_NESTING = (
    "Nesting leaves empty cells too: if each level of b lies within one of a, make b a group, with "
    "a + (1 | b). If every a has equally many, you can instead number them from 1 within each."
)
# The share of a line's length that may lie in the null space through rounding.
_ROUNDING = 1e-6


def is_estimable(regression: Regression, lines: Floats) -> Mask:
    """For each line of weights on all the fixed columns, aliased ones included."""
    if not regression.aliased:
        return np.ones(len(lines), bool)
    scaled, null_space = _scaled(regression, lines)
    outside = np.linalg.norm(scaled @ null_space, axis=1)
    return np.asarray(outside <= _ROUNDING * np.linalg.norm(scaled, axis=1))


def estimable_part(regression: Regression, lines: Floats) -> Floats:
    """The estimable combinations of some independent lines, by an orthonormal map."""
    if not regression.aliased:
        return lines
    scaled, null_space = _scaled(regression, lines)
    basis, triangle = np.linalg.qr(scaled.T)
    directions, outside, _ = np.linalg.svd(basis.T @ null_space)
    combinations = np.linalg.solve(triangle, directions[:, (outside > _ROUNDING).sum() :])
    return np.asarray(np.linalg.qr(combinations).Q.T @ lines)


def _scaled(regression: Regression, lines: Floats) -> tuple[Floats, Floats]:
    if not (saved := regression.columns):
        raise CrossedError(
            f"This model has aliased columns, such as {regression.aliased[0]}, and was saved "
            "without the figures that tell what can still be estimated. Fit it again."
        )
    return lines / saved.sizes, saved.null_space
