"""The moment equations M θ = U (Gao and Owen, section 4.1), solved in exact arithmetic.

θ holds the three variances. U holds the sums of squares within rows, within columns, and N times
that about the mean.
"""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from dask_crossed.errors import CrossedError
from dask_crossed.moments.sums import FirstPass

COMPONENTS = ("row", "col", "residual")

# NumPy arrays of Python's integers and fractions, which neither overflow nor round.
Exact = NDArray[np.object_]
# Between these sums of squares, the sums of fourth powers fit in float64.
_MIN_SQUARES, _MAX_SQUARES = 1e-130, 1e140
# A determinant below this share of its terms' sizes is 0 but for rounding.
_SINGULAR = 1e-13


def exact(values: object) -> Exact:
    """Numbers, or nested lists of them, as fractions."""
    return np.asarray(np.vectorize(Fraction, otypes=[object])(np.array(values, dtype=object)))


def moment_matrix(sums: FirstPass) -> Exact:
    """M: the expectation of (U_a, U_b, U_e) per unit of each variance."""
    n, (rows, cols) = sums.total.n, sums.margins
    return exact(
        [
            [0, rows.spread, n - rows.n_levels],
            [cols.spread, 0, n - cols.n_levels],
            [n**2 - rows.power_sum(2), n**2 - cols.power_sum(2), n**2 - n],
        ]
    )


def inverse_moment_matrix(sums: FirstPass) -> Exact:
    """M⁻¹."""
    adjugate, determinant = _adjugate(moment_matrix(sums))
    return np.asarray(adjugate / determinant)


def raw_variances(sums: FirstPass) -> Exact:
    """The unbiased estimates, which may be negative."""
    rows, cols = sums.margins
    u = exact([rows.within, cols.within, sums.total.n * Fraction(sums.total.sum_squares)])
    return np.asarray(inverse_moment_matrix(sums) @ u)


def clipped(estimates: Exact) -> Exact:
    """Negative entries set to 0."""
    return exact([max(estimate, 0) for estimate in estimates])


def mean_weights(sums: FirstPass) -> list[float]:
    """Each variance's part in that of the sample mean: 1 over its effective number of levels."""
    n = sums.total.n
    return [*(margin.power_sum(2) / n**2 for margin in sums.margins), 1 / n]


def check_range(sums: FirstPass, name: str) -> None:
    """Refuse a response whose fourth powers would leave float64."""
    squares = sums.total.sum_squares
    if squares and not _MIN_SQUARES < squares < _MAX_SQUARES:
        raise CrossedError(
            f"The values of {name!r} are too {'small' if squares < 1 else 'large'} for their "
            "fourth powers to fit in float64. Rescale them, or remove codes for missing values."
        )


def check_identified(sums: FirstPass, names: Sequence[str]) -> None:
    """Say why M is singular, if it is."""
    n = sums.total.n
    for name, margin in zip(names, sums.margins, strict=False):
        if margin.n_levels == 1:
            raise CrossedError(
                f"Column {name!r} has only one level, so its variance cannot be estimated. Use "
                "data with at least two."
            )
    for name, margin in zip(names, sums.margins, strict=False):
        if margin.n_levels == n:
            raise CrossedError(
                f"Every level of {name!r} is seen only once, so its variance cannot be told from "
                "the residual. Use a column whose levels recur. If each rater has a column, melt "
                "the table to one rating a line."
            )
    matrix = moment_matrix(sums)
    adjugate, determinant = _adjugate(matrix)
    # With replicates M holds rounded sums, so a singular one is only nearly so.
    if abs(determinant) <= _SINGULAR * (abs(matrix[2]) @ abs(adjugate[:, 2])):
        raise CrossedError(
            f"The variances of {names[0]!r} and {names[1]!r} cannot be told apart: the moment "
            "equations are singular, as when both group the records alike. Use factors that cross."
        )


def _adjugate(matrix: Exact) -> tuple[Exact, Fraction]:
    """Of a 3 × 3 matrix, with its determinant."""
    adjugate = np.cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]]).T
    return adjugate, matrix[0] @ adjugate[:, 0]
