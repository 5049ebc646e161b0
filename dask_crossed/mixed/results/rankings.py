"""A group's best or worst levels, and how many records it takes to know a level."""

from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.intervals import check_level, quantile
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.reliability import records_needed
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.mixed.results.effects import effect_variance, layouts
from dask_crossed.mixed.results.estimates import Estimates
from dask_crossed.mixed.results.inference import Inference
from dask_crossed.sources.labels import from_keys, to_pandas


def ranking(
    estimates: Estimates,
    levels: Levels,
    k: int,
    n: int | None,
    *,
    ascending: bool,
    term: str,
    level: float,
) -> pd.DataFrame:
    """`MixedFit.ranking`. Only each shard's first n levels leave it. Ties go by the label."""
    group, critical = estimates.groups[k], quantile(check_level(level))
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 0):
        raise CrossedError(f"n must be a whole number from 0 up, or None for all, not {n!r}.")
    check_choice("ascending", ascending, (True, False))
    check_choice("term", term, group.effects)
    j, sign = group.effects.index(term), 1 if ascending else -1
    first = levels.reduce(
        "ranking", partial(_of_shard, estimates, k, j, sign, n), partial(_of_two, n)
    )
    columns = pa.table({"rank": first.values[:, 0], "label": first.labels})
    order = pc.sort_indices(columns, [("rank", "ascending"), ("label", "ascending")])
    first = first.take(order.to_numpy().astype(np.int64))
    ranks, variances, counts = first.values.T
    effects, margins = sign * ranks + 0.0, critical * np.sqrt(variances)
    prior = effect_variance(group, j)
    return pd.DataFrame(
        {
            "label": to_pandas(from_keys(first.labels, levels.types[k].arrow)),
            "count": pd.array(counts, "Int64"),
            "effect": effects,
            "lower": effects - margins,
            "upper": effects + margins,
            "reliability": np.clip(1 - variances / prior, 0, 1) if prior > 0 else 0.0,
        }
    )


def _of_shard(
    estimates: Estimates, k: int, term: int, sign: int, n: int | None, tables: Tables
) -> LevelTable:
    """Each level's effect times the sign, its variance and its count."""
    levels = layouts(estimates)[k].unpacked(tables[k].values)
    effects = levels.effects[:, :, 0] @ estimates.groups[k].whitener[term]
    counts = levels.counts[:, 0, 0] if estimates.has_counts else np.full(len(effects), np.nan)
    figures = np.column_stack([sign * effects, levels.variances[:, term, 0], counts])
    return _lowest(n, LevelTable(tables[k].labels, figures))


def _of_two(n: int | None, one: LevelTable, other: LevelTable) -> LevelTable:
    return _lowest(n, LevelTable.concat([one, other]))


def _lowest(n: int | None, table: LevelTable) -> LevelTable:
    """In no set order."""
    if n is None or n >= len(table):
        return table
    ranks = table.values[:, 0]
    cut = np.partition(ranks, n)[n]
    below, tied = np.flatnonzero(ranks < cut), np.flatnonzero(ranks == cut)
    tied = tied[pc.sort_indices(table.labels.take(tied)).to_numpy()]
    return table.take(np.append(below, tied)[:n])


def records_for(inference: Inference, k: int, reliability: float) -> float:
    """`MixedFit.records_needed`."""
    estimates, variances = inference.estimates, inference.total_variances.copy()
    if estimates.information:
        variances[-1] = 1 / estimates.information
    noise = np.delete(variances, [k, *estimates.outer_groups(k)]).sum()
    return records_needed(float(variances[k]), float(noise), reliability)
