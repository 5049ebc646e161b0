"""What separation spoils: the figures that rest on a coefficient with no finite estimate."""

from collections.abc import Iterator

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import first_names, warn
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.questions.regression import Regression

REMEDY = "Merge such levels with others, leave their records out, or fit the factor as a group."
# A sum lᵀβ is spoilt if it owes more than this share of its variance to the directions of
# separation. The ridge leaves a finite one about a millionth.
_SHARE = 0.01


def separated_columns(regression: Regression) -> list[int]:
    """The fixed columns whose coefficients have no finite estimate."""
    curve = regression.curve
    return [regression.whole.kept[j] for j in curve.separated] if curve else []


def separating_terms(regression: Regression) -> list[str]:
    """Their terms. The intercept is named only if it is alone."""
    terms = regression.matrices.fixed.terms
    found = list(dict.fromkeys(terms[j] for j in separated_columns(regression)))
    return [term for term in found if term != INTERCEPT] or found


def is_spoilt(regression: Regression, lines: Floats) -> Mask:
    """For each line of weights on all the fixed columns, aliased ones included."""
    if not (regression.curve and regression.curve.separated):
        return np.zeros(len(lines), bool)
    x, roots = lines[:, regression.whole.kept], (regression.curve.separation, regression.whole.root)
    along, whole = (((x @ root) ** 2).sum(axis=1) for root in roots)
    return np.asarray(along > _SHARE * whole)


def on_separation(regression: Regression, consequence: str) -> Iterator[str]:
    """If the responses are separated, a message that says what follows."""
    if terms := separating_terms(regression):
        yield (
            f"The responses are separated by {' and '.join(terms)}: at some values they are all at "
            f"one end of their range. So {consequence}. {REMEDY}"
        )


def warn_of_separation(regression: Regression, consequence: str) -> None:
    """If the responses are separated."""
    warn(*on_separation(regression, consequence))


def on_infinite_coefficients(regression: Regression) -> Iterator[str]:
    """If the responses are separated. An intercept that users do not see is in the thresholds."""
    names, seen = regression.matrices.fixed.names, regression.coefficients.kept
    shown = [names[j] if j in seen else "the thresholds" for j in separated_columns(regression)]
    return on_separation(
        regression,
        f"there is no finite estimate of {first_names(shown, ', ')}, and the figure shown is "
        "arbitrary, with a huge error and no test",
    )


def warn_of_infinite_coefficients(regression: Regression) -> None:
    """If the responses are separated."""
    warn(*on_infinite_coefficients(regression))
