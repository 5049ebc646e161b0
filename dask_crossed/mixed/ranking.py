"""A group's effects in rank order, as few enough points to draw."""

from functools import partial

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats
from dask_crossed.levels.binning import binned
from dask_crossed.levels.kept import Columns, Levels
from dask_crossed.levels.tables import Tables
from dask_crossed.mixed.estimators.estimates import Estimates
from dask_crossed.mixed.tables import effect_columns

_MOST_DRAWN = 200
_GRID = (1000,)


def ranked_effects(estimates: Estimates, levels: Levels, k: int, term: int) -> pd.DataFrame:
    """`rank, effect, std_error`: for each level with its `label`, or the means of each bin."""
    group = estimates.groups[k]
    columns = partial(effect_columns, estimates, k, True)
    if group.n_levels <= _MOST_DRAWN:
        frame = levels.frame(k, columns).compute()
        ranked = frame[frame["term"] == group.effects[term]].sort_values("effect")
        return ranked.assign(rank=np.arange(1, len(ranked) + 1))
    counts, (effects, errors) = binned(levels, partial(_figures, columns, k, term), _GRID)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return pd.DataFrame({"rank": ranks, "effect": effects, "std_error": errors})


def _figures(columns: Columns, k: int, term: int, tables: Tables) -> Floats:
    found, n = columns(tables[k]), len(tables[k])
    return np.array([found["effect"], found["std_error"]])[:, term * n : (term + 1) * n]
