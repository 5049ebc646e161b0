"""From what pass 2 sums for each level to the small sums of a factor."""

import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kernels.sums import COUNT, SUM_SQUARES
from dask_crossed.moments.passes.kernels.leave_outs import (
    DEGREE,
    Factor,
    Fitted,
    add_products,
    level_shifts,
)
from dask_crossed.moments.sums import Degrees, FirstPass, LeaveOuts

_LEVELS_AT_ONCE = 1 << 14


def fitted(sums: FirstPass, raw_variances: Sequence[float]) -> Fitted:
    """Pass 1 as the kernels take it."""
    total = sums.total
    rows, cols = (
        Factor(float(m.n_levels), m.spread, float(m.power_sum(2)), m.within, variance)
        for m, variance in zip(sums.margins, raw_variances[:2], strict=True)
    )
    scale = total.sum_squares / total.n or 1.0
    return Fitted(
        float(total.n), total.offset, total.sum_squares, raw_variances[2], scale, rows, cols
    )


def level_degrees(fit: Fitted, side: int, table: Floats, sums: Floats) -> tuple[int, Degrees]:
    """ZN^{1,1}, and one factor's sums as far as they come from its levels."""
    counts, degrees = table[:, COUNT], sums[:, DEGREE]
    # Summed by level size first, T times N_i can be finished in Python's integers.
    sizes = LabelIndex()
    by_size = np.bincount(sizes.add(Keys(pa.array(counts.astype(np.int64)))), degrees)
    classes = list(zip(sizes.labels().to_pylist(), by_size.tolist(), strict=True))
    fourth = 3 * float((table[:, SUM_SQUARES] ** 2 / counts).sum())
    product = sum(size * int(degree) for size, degree in classes)
    return product, Degrees(
        fourth=fourth,
        ratio=math.fsum(degree / size for size, degree in classes),
        square_ratio=0.0,
        degree_squares=float((degrees**2 / counts).sum()),
        leave_outs=_leave_outs(fit, side, table, sums),
    )


def _leave_outs(fit: Fitted, side: int, table: Floats, sums: Floats) -> LeaveOuts:
    if side:
        fit = fit._replace(own=fit.other, other=fit.own)
    moments, n_singular = np.zeros((10, 10)), 0
    first, second = np.triu_indices(3)
    for start in range(0, len(table), _LEVELS_AT_ONCE):
        part = slice(start, start + _LEVELS_AT_ONCE)
        shifts = np.empty((3, len(table[part])))
        n_singular += level_shifts(fit, table[part], sums[part], shifts)
        d = shifts[[side, 1 - side, 2]]
        features = np.vstack([np.ones_like(d[:1]), d, d[first] * d[second]])
        add_products(features.ravel(), d.shape[1], d.shape[1], moments)
    return LeaveOuts(moments, n_singular)
