"""Noticing a table with a column for each rater, which has three columns by chance."""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import COUNT
from dask_crossed.moments.sums import Sums
from dask_crossed.sources.columns import ROLES, WIDE_TABLES, fold

# A rating scale has no more steps than this.
_LONGEST_SCALE = 101


def on_wide_table(sums: Sums, levels: Levels) -> Iterator[str]:
    """If columns that were taken in order are all on one scale, and repeat or are named alike."""
    total = sums.first.total
    names = [fold(name) for name in sums.names]
    is_short = max(margin.n_levels for margin in sums.first.margins) <= _LONGEST_SCALE
    is_alike = sums.replicates or len({name[:3] for name in names}) == 1
    if not (is_short and is_alike) or set(names) & set(ROLES):
        return
    spread = math.sqrt(total.sum_squares / total.n)
    for table in levels.whole():
        try:
            labels = table.labels.cast(pa.large_string()).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            return
        mean = np.average(labels, weights=table.values[:, COUNT])
        own = math.sqrt(np.average((labels - mean) ** 2, weights=table.values[:, COUNT]))
        if abs(mean - total.mean) > 2 * max(own, spread) or not spread / 2 < own < 2 * spread:
            return
    row, col, value = sums.names
    yield (
        f"{row!r} and {col!r} were taken for factors, but they look like ratings on the scale of "
        f"{value!r}, as in a wide table. {WIDE_TABLES} If they are factors, name the three columns."
    )
