"""Where the moments leave a variance much less certain than the likelihood would."""

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.moments.sums import FirstPass


def likelihood_errors(sums: FirstPass, variances: Floats) -> Floats:
    """Roughly the standard errors of maximum likelihood, were the data Gaussian.

    A level's mean is then known but for σ²_E / N_i, whatever the other factor.
    """
    errors, residual = [], variances[2]
    for margin, variance in zip(sums.margins, variances, strict=False):
        sizes, levels = np.array(list(margin.sizes.items()), float).T
        spreads = variance + residual / sizes
        errors.append(np.sqrt(2 / (levels / spreads**2).sum()) if spreads.all() else 0.0)
    freedom = max(sums.total.n - sum(margin.n_levels for margin in sums.margins), 1)
    return np.array([*errors, residual * np.sqrt(2 / freedom)])


def barely_determined(variances: Floats, errors: Floats) -> Mask:
    """The error is half the estimate or more, and matters beside the total."""
    return errors > np.maximum(variances / 2, 0.01 * float(variances.sum()))


def much_less_precise(sums: FirstPass, variances: Floats, errors: Floats) -> Mask:
    """The error is a tenth of the estimate or more, and three times the likelihood's."""
    floor = np.maximum(variances / 10, 0.01 * float(variances.sum()))
    return errors > np.maximum(floor, 3 * likelihood_errors(sums, variances))
