"""A group's effects as users see them: in a table, or in rank order."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.levels.kept import Columns, Levels, binned
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.mixed.results.estimates import Estimates, GroupEstimates
from dask_crossed.mixed.uncertainty.level_table import TableLayout

_MOST_DRAWN = 200
_NAMED_AT_EACH_END = 5
_GRID = (1000,)


def layouts(estimates: Estimates) -> list[TableLayout]:
    """That of each group's table."""
    groups = estimates.groups
    p = len(estimates.coefficients.kept)
    has_counts = bool(estimates.has_counts)
    return [
        TableLayout(
            width=len(group.effects),
            n_fixed=p,
            n_parent_effects=sum(len(groups[k].effects) for k in group.parents),
            n_parents=len(group.parents) * has_counts,
            has_counts=has_counts,
        )
        for group in groups
    ]


def effect_variance(group: GroupEstimates, term: int) -> float:
    """That of one of a group's effects, over its levels."""
    return float(group.whitener[term] @ group.covariance @ group.whitener[term])


def effect_columns(
    estimates: Estimates, k: int, std_errors: bool, table: LevelTable
) -> dict[str, NDArray[Any]]:
    """A group's effects on the given columns, one effect after the other."""
    group = estimates.groups[k]
    levels = layouts(estimates)[k].unpacked(table.values)
    columns = {
        "term": np.repeat(group.effects, len(table)),
        "effect": (group.whitener @ levels.effects[:, :, 0].T).ravel(),
    }
    errors = {"std_error": np.sqrt(levels.variances[:, :, 0].T).ravel()}
    return columns | errors if std_errors else columns


def ranked_effects(estimates: Estimates, levels: Levels, k: int, term: int) -> pd.DataFrame:
    """`rank, count, effect, std_error`: for each level with its `label`, or for each bin."""
    group = estimates.groups[k]
    columns = partial(effect_columns, estimates, k, True)
    if estimates.n_levels(k) <= _MOST_DRAWN:
        frame = levels.frame(k, columns).compute()
        ranked = frame[frame["term"] == group.effects[term]].sort_values("effect")
        return ranked.assign(rank=np.arange(1, len(ranked) + 1), count=1)
    counts, (effects, errors) = binned(levels, partial(_figures, columns, k, term), _GRID)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return pd.DataFrame({"rank": ranks, "count": counts, "effect": effects, "std_error": errors})


def standardised_effects(estimates: Estimates, levels: Levels, k: int, term: int) -> pd.DataFrame:
    """`rank, count, effect`, each over its own standard deviation: for each level, or each bin.

    A level with few records is shrunk more, so the plain effects have heavy tails though the true
    ones are normal. Var(b̂) is the group's variance less the level's conditional one.
    """
    group = estimates.groups[k]
    variance = effect_variance(group, term)
    if variance <= 0:
        raise CrossedError(
            f"The variance of that effect of {group.name} is 0, so there is nothing to set against "
            "a normal. Try plot('components')."
        )
    scores = partial(_standardised, partial(effect_columns, estimates, k, True), variance, k, term)
    if estimates.n_levels(k) <= _MOST_DRAWN:
        effects = np.sort(levels.reduce("plot-scores", scores, partial(np.append, axis=1))[0])
        counts = np.ones(len(effects))
    else:
        counts, (effects,) = binned(levels, scores, _GRID)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return pd.DataFrame({"rank": ranks, "count": counts, "effect": effects})


def extreme_effects(estimates: Estimates, levels: Levels, k: int, term: int) -> pd.DataFrame:
    """`label, effect` of the few lowest levels and as many of the highest, in rising order."""
    frame = levels.frame(k, partial(effect_columns, estimates, k, False))
    some = frame[frame["term"] == estimates.groups[k].effects[term]]
    return _ends(some.map_partitions(_ends).compute())


def _ends(frame: pd.DataFrame) -> pd.DataFrame:
    count = _NAMED_AT_EACH_END
    if len(frame) > 2 * count:
        order = np.argpartition(frame["effect"].to_numpy(), [count, -count])
        frame = frame.iloc[[*order[:count], *order[-count:]]]
    return frame.sort_values("effect")


def _figures(columns: Columns, k: int, term: int, tables: Tables) -> Floats:
    found, n = columns(tables[k]), len(tables[k])
    return np.array([found["effect"], found["std_error"]])[:, term * n : (term + 1) * n]


def _standardised(columns: Columns, variance: float, k: int, term: int, tables: Tables) -> Floats:
    """Without the levels whose records say nothing of this effect."""
    effects, errors = _figures(columns, k, term, tables)
    is_informed = (explained := variance - errors**2) > 1e-9 * variance
    return np.array([effects[is_informed] / np.sqrt(explained[is_informed])])
