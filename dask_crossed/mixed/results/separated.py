"""What separation spoils: the figures that rest on a coefficient with no finite estimate."""

from collections.abc import Iterator, Sequence

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import warn
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.mixed.results.inference import Inference

REMEDY = "Merge such levels with others, leave their records out, or fit the factor as a group."
# A sum lᵀβ is spoilt if it owes more than this share of its variance to the directions of
# separation. The ridge leaves a finite one about a millionth.
_SHARE = 0.01


def separated_columns(inference: Inference) -> list[int]:
    """The fixed columns whose coefficients have no finite estimate."""
    family, kept = inference.estimates.family, inference.estimates.coefficients.kept
    return [kept[j] for j in family.separated] if family else []


def separating_terms(inference: Inference) -> list[str]:
    """Their terms. The intercept is named only if it is alone."""
    terms = inference.matrices.fixed.terms
    found = list(dict.fromkeys(terms[j] for j in separated_columns(inference)))
    return [term for term in found if term != INTERCEPT] or found


def is_spoilt(inference: Inference, lines: Floats) -> Mask:
    """For each line of weights on all the fixed columns, aliased ones included."""
    family, coefficients = inference.estimates.family, inference.estimates.coefficients
    if not (family and family.separated):
        return np.zeros(len(lines), bool)
    directions = family.separation
    if directions is None:  # an older model knows only the coefficients, so any use of one counts
        directions = np.diag(np.linalg.norm(coefficients.root, axis=1))[:, family.separated]
    x = lines[:, coefficients.kept]
    along, whole = (((x @ root) ** 2).sum(axis=1) for root in (directions, coefficients.root))
    return np.asarray(along > _SHARE * whole)


def on_separation(inference: Inference, consequence: str) -> Iterator[str]:
    """If the responses are separated, a message that says what follows."""
    if terms := separating_terms(inference):
        yield (
            f"The responses are separated by {' and '.join(terms)}: at some values they are all at "
            f"one end of their range. So {consequence}. {REMEDY}"
        )


def warn_of_separation(inference: Inference, consequence: str) -> None:
    """If the responses are separated."""
    for message in on_separation(inference, consequence):
        warn(message)


def first_names(names: Sequence[str], separator: str = "; ") -> str:
    """Five at most."""
    return separator.join([*names[:5], *["..."] * (len(names) > 5)])
