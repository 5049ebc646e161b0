"""What the errors of the coefficients add to those of the components.

The effects are those of y − Xβ, so an error in β moves them by X's own effects. That is large if a
covariate varies much between levels and hardly at all within them.
"""

from functools import partial

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.residuals import Residualiser
from dask_crossed.fixed.results.estimates import FixedEstimates
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.records.coding import CodedShard
from dask_crossed.symmetric import positive_part


def covariance_by_coefficients(
    records: FitRecords, solution: LeastSquares, place: int, estimates: FixedEstimates
) -> Floats:
    """Of Var(a), Var(b), Cov(a, b) and the residual, by the delta method. It takes one pass.

    `place` is that of the columns' group in the layout.
    """
    n, p = records.coded.n, len(estimates.meat)
    if not p:
        return np.zeros((4, 4))
    residuals = Residualiser(solution.rows(records, slice(None)), False, solution.effects)
    means, products = records.coded.resident().total("spread", partial(_sums, residuals, place))
    covariances = products / n - np.multiply.outer(means[:, -1], means) / n**2
    (aa, ab), (ba, bb) = covariances[:, :, :p]
    gradients = np.array([2 * aa, 2 * bb, ab + ba, np.zeros(p)])
    # The robust errors fail just where few records tell the coefficient, so take the larger.
    larger = np.eye(p) + positive_part(estimates.meat - np.eye(p))
    noise = solution.residual_squares / estimates.freedoms["model"]
    return np.asarray(gradients @ larger @ gradients.T * noise / n)


def _sums(residuals: Residualiser, place: int, shard: CodedShard) -> tuple[Floats, Floats]:
    """Of each column's a and b over the records; and of their products with the last column's."""
    width = residuals.effects.shape[1]
    sums, products = np.zeros((2, width)), np.zeros((2, 2, width))
    for chunk, _, _, own in residuals(shard):
        both = np.array([own[chunk.codes[0]], residuals.effects[chunk.codes[place + 1]]])
        sums += both.sum(axis=1)
        products += (both[:, :, -1] @ both).swapaxes(0, 1)
    return sums, products
