"""Least squares on groups that have no prior: the solver of fixed effects.

M takes each absorbed level's mean from a column, and B has an indicator for each level of the other
groups. Their effects b solve C b = BᵀMy, with C = BᵀMB.

C is singular, by at least a constant for each connected set of levels, so the effects are one
solution of many. The fitted values are unique.
"""

from collections.abc import Callable

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.solvers.conjugate import BlockJacobi, Iterate
from dask_crossed.solvers.equations import Equations

MAX_STEPS = 10_000
# A small residual can hide a large error where levels are weakly connected. So the error is judged
# by how much the latest steps have gained, as by Hestenes and Stiefel. We look back at least this
# many steps, and at least this share of them all. On a ring that shows a tenth of the true error.
_FEWEST_STEPS, _SHARE_OF_STEPS = 3, 0.125

# Gives the squared error that each column may keep, from the sum of squares that it has explained.
Tolerance = Callable[[Floats], Floats]


class Projection:
    """Solves C b = BᵀMy. Making it takes one pass.

    Attributes
    ----------
    converged, n_steps
        Whether every solve so far has reached its accuracy, and how many steps they took.
    """

    def __init__(self, equations: Equations, announce: Callable[[str], None]) -> None:
        self._equations, self._announce = equations, announce
        self.converged, self.n_steps = True, 0
        if equations.layout.size:
            self._jacobi = BlockJacobi(equations, [None] * len(equations.n_levels))

    def product(self, effects: Floats) -> Floats:
        """C effects: one pass."""
        return self._equations.schur_product(None, effects)

    def solve(self, sums: Floats, tolerance: Tolerance) -> Floats:
        """The effects. An error is the sum of squares by which their fitted values are off."""
        if not sums.size:
            return sums
        steps = np.zeros(sums.shape[1], int)

        def is_done(at: Iterate) -> Mask:
            self._announce(f"iteration {self.n_steps + len(at.gains)}")
            steps[np.isfinite(at.alphas[-1])] += 1
            own = steps[np.isfinite(at.alphas[-1])].max(initial=0)
            count = max(_FEWEST_STEPS, int(_SHARE_OF_STEPS * own))
            recent = np.sum(at.gains[-count:], axis=0)
            return np.asarray((steps >= count) & (recent <= tolerance(at.explained)))

        jacobi = self._jacobi
        found = jacobi.solve(jacobi.cold_start(jacobi.right_side(sums)), is_done, MAX_STEPS)
        self.converged &= found.converged
        self.n_steps += len(found.gains)
        return jacobi.effects(found.solution)
