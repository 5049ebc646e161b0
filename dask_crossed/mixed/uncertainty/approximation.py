"""How far off quadrature may still be, where it is not exact.

Take one direction of a level's effects, with the posterior variance v, of which the share t is told
by the data. Taking it as Gaussian would be at its worst for rare events. It would add v t² / 6 to
the deviance, and v (1 − t) t² / 2 to the gradient in log Γ, whose information is t². What the
integrals leave is reckoned as a share of those sums, which `benchmarks/glmer_exact.py` checks.
The absorbed group's directions beyond its grid are not reckoned.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dask_crossed.mixed.likelihood.other_levels import directions
from dask_crossed.mixed.likelihood.rounds import Round

# The share in a direction that is not integrated.
_LEFT_OUT = 0.35
# In one that is: for the gradient and for the deviance, if no further group is integrated too;
_ALONE = (0.03, 0.003)
# and otherwise, if those groups are crossed, or nested.
_CROSSED, _NESTED = 0.25, 0.5


class ApproximationErrors(NamedTuple):
    """For each group, that of its variances in standard errors; and that of the deviance."""

    variances: list[float]
    deviance: float


def approximation_errors(final: Round, nested: Collection[tuple[int, int]]) -> ApproximationErrors:
    """Groups are in the solver's order. Laplace's approximation has a note of its own."""
    renewal, layout = final.renewal, final.renewal.layout
    wide = {b.group: b.counts > 0 for b in renewal.beliefs if b.probabilities is not None}
    errors, deviance = [0.0] * (1 + len(layout)), 0.0
    if not renewal.integrates:
        return ApproximationErrors(errors, deviance)
    is_nested = any({inner - 1, outer - 1} <= wide.keys() for inner, outer in nested)
    groups = zip(
        layout.blocks(final.solution.variances), final.profile.system.schur_diagonal, strict=True
    )
    for k, (variances, grams) in enumerate(groups):
        axes, told = directions(variances, grams)
        terms = (axes**2).sum(axis=1) * told**2 * renewal.family.sharpness**2
        shares = np.full((2, *terms.shape), _LEFT_OUT)
        shares[:, :, -1] = 0 if renewal.is_nested else np.array(_ALONE)[:, None]
        if k in wide and len(wide) > 1:
            shares[:, wide[k], -1] = _NESTED if is_nested else _CROSSED
        gradients = (shares[0] * terms * (1 - told) / 2).sum(axis=0)
        errors[1 + k] = float((gradients / np.sqrt(2 * (told**2).sum(axis=0) + 1e-300)).sum())
        deviance += float((shares[1] * terms).sum()) / 6
    return ApproximationErrors(errors, deviance)
