"""The minimum of a quadratic model of the deviance, over covariance matrices."""

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.estimators.parameters import Parameters
from dask_crossed.mixed.solvers.symmetric import inverse

_MAX_ROUNDS = 2000


def best_covariance(
    parameters: Parameters,
    current: Floats,
    floor: Floats,
    gradient: Floats,
    hessian: Floats,
    unit: Floats,
) -> Floats:
    """The best Γ = floor + unit X unit, over positive semi-definite X.

    The problem is convex. If Newton's step is not feasible, the alternating direction method of
    multipliers solves it, and its projections give a singular fit its exact zeros. `unit` only
    has to bring the Hessian near the identity.
    """
    scaling = parameters.congruence(unit, unit)
    inverse_unit = parameters.by_term(unit, np.reciprocal)
    hessian = scaling @ hessian @ scaling
    start = parameters.vector(inverse_unit @ (current - floor) @ inverse_unit)
    gradient = scaling @ gradient

    def feasible(vector: Floats) -> Floats:
        clipped = parameters.by_term(parameters.matrix(vector), lambda x: np.maximum(x, 0))
        return parameters.vector(clipped)

    newton = start - inverse(hessian) @ gradient
    best = feasible(newton)
    if abs(best - newton).max() > 1e-12 * abs(newton).max():
        values = np.linalg.eigvalsh(hessian)
        penalty = np.sqrt(values[-1] * max(values[0], 1e-3 * values[-1]))
        solver = np.linalg.inv(hessian + penalty * np.eye(len(start)))
        best, dual = start, -gradient / penalty
        for _ in range(_MAX_ROUNDS):
            free = start + solver @ (penalty * (best - start - dual) - gradient)
            before, best = best, feasible(free + dual)
            dual += free - best
            moved = max(abs(free - best).max(), abs(best - before).max())
            if moved < 1e-7 * (1e-3 + abs(best - start).max()):
                break
    return floor + unit @ parameters.matrix(best) @ unit
