"""A group's effects in rank order, binned where the level tables are if they are many."""

from functools import partial

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.tables import Tables
from dask_crossed.mixed.estimators.estimates import Estimates
from dask_crossed.mixed.predictions import effect_columns

_MOST_DRAWN = 200
_BINS = 1000


def ranked_effects(estimates: Estimates, levels: Levels, k: int, term: int) -> pd.DataFrame:
    """`rank, effect, std_error`: for each level with its `label`, or the means of each bin."""
    group = estimates.groups[k]
    if group.n_levels <= _MOST_DRAWN:
        frame = levels.frame(
            k, lambda table: effect_columns(estimates, k, True, table.values)
        ).compute()
        ranked = frame[frame["term"] == group.effects[term]].sort_values("effect")
        return ranked.assign(rank=np.arange(1, len(ranked) + 1))
    points = partial(_points, estimates, k, term)
    reach = levels.reduce("plot-range", partial(_reach, points), max)
    sums = levels.reduce("plot-bins", partial(_bin, points, reach))
    counts, effects, errors = sums[:, sums[0] > 0]
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return pd.DataFrame({"rank": ranks, "effect": effects / counts, "std_error": errors / counts})


def _points(estimates: Estimates, k: int, term: int, tables: Tables) -> Floats:
    columns, n = effect_columns(estimates, k, True, tables[k].values), len(tables[k])
    return np.array([columns["effect"], columns["std_error"]])[:, term * n : (term + 1) * n]


def _reach(points: "partial[Floats]", tables: Tables) -> float:
    return float(abs(points(tables)[0]).max(initial=1e-300))


def _bin(points: "partial[Floats]", reach: float, tables: Tables) -> Floats:
    effects, errors = points(tables)
    bins = ((effects / reach + 1) / 2 * (_BINS - 1)).round().astype(np.int64)
    return np.array(
        [np.bincount(bins, weights, _BINS) for weights in (None, effects, errors)], float
    )
