"""The last pass over the coded records, which leaves the level tables and the sandwich's sums."""

from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.graph import add_up, constant, task, tree
from dask_crossed.levels.index import Keys, route
from dask_crossed.levels.kept import Levels, fits_in_one_shard
from dask_crossed.levels.tables import LevelTable, Tables, join
from dask_crossed.mixed.columns import WhiteColumns
from dask_crossed.mixed.estimators.reporting import Unwhitened
from dask_crossed.mixed.estimators.sandwich import Sandwich
from dask_crossed.mixed.passes.outcomes import (
    ShardResult,
    ShardScorer,
    fitted_groups,
    other_sums,
    shard_scorer,
)
from dask_crossed.mixed.passes.preparing import Prepared
from dask_crossed.mixed.tables import TableLayout
from dask_crossed.sources.labels import LabelType


class Closed(NamedTuple):
    """The sandwich's sums, and the level tables in the formula's order."""

    sandwich: Sandwich
    levels: Levels


def close(
    result: Unwhitened,
    prepared: Prepared,
    coded: Sequence[Delayed],
    columns: WhiteColumns,
    labels: Sequence[pa.Array],
    types: tuple[LabelType, ...],
) -> Closed:
    """`labels` are those of the groups in B."""
    point, order = result.point, columns.raw.places
    equations, runner = prepared.equations, prepared.shards.runner
    groups = fitted_groups(result)
    closing = shard_scorer(point, prepared, columns, groups[0])
    sums = equations.stack.split(point.system.sums @ point.combinations)
    variances = point.system.variances()
    others = [
        LevelTable(some, group.table(lines, own, lines[:, :, :0]))
        for some, group, lines, own in zip(labels, groups[1:], sums, variances, strict=True)
    ]
    shared = constant("closing", closing)
    pairs = zip(coded, prepared.shards.parts, strict=True)
    closed = [task("close", ShardScorer.__call__, shared, *pair) for pair in pairs]
    layout = TableLayout(columns.widths[0], columns.width - 1, closing.parent_columns.n_columns)
    widths = [len(layout.names), *(table.values.shape[1] for table in others)]
    n_bytes = 8 * (widths[0] + 2) * equations.n_absorbed + sum(t.__sizeof__() for t in others)
    tables = _tables(closed, others, order, fits_in_one_shard(n_bytes, runner))
    scores = tree("scores", add_up, [task("scores", attrgetter("scores"), part) for part in closed])
    with large_inputs():
        found, kept = runner.run("errors", scores, keep=tables, watch=closed, bulky=True)
    level_sums = [found.absorbed, *other_sums(prepared, groups[1:], sums, variances, found)]
    sandwich = Sandwich(
        point.parameters, equations.n_levels, level_sums, found.records, prepared.nested
    )
    levels = Levels.kept(types, tuple(widths[k] for k in order), kept, runner, n_bytes)
    return Closed(sandwich, levels)


def _tables(
    closed: Sequence[Delayed], others: Sequence[LevelTable], order: list[int], whole: bool
) -> list[Delayed]:
    """The other groups' levels join the shards that their labels hash to."""
    shares = [[t.take(at) for at in route(Keys(t.labels).words, len(closed))] for t in others]
    shards = [
        task("level-tables", partial(_beside, [share[i] for share in shares], order), part)
        for i, part in enumerate(closed)
    ]
    return [task("level-tables", join, shards)] if whole else shards


def _beside(others: Sequence[LevelTable], order: list[int], closed: ShardResult) -> Tables:
    return tuple((closed.table, *others)[k] for k in order)
