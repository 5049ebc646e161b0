"""Keeping a table for each group, of which the absorbed group's comes in the shards' pieces."""

from collections.abc import Sequence
from functools import partial

from dask.delayed import Delayed

from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.graph import constant, task
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import fits_in_one_shard
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.records.coding import CodedShards
from dask_crossed.sources.labels import LabelType


def absorbed_bytes(coded: CodedShards, width: int) -> int:
    """About the size of the absorbed group's table."""
    return 8 * (width + 2) * coded.n_absorbed


def keep_tables(
    coded: CodedShards,
    own: Sequence[Delayed],
    width: int,
    others: Sequence[LevelTable],
    order: list[int],
    types: tuple[LabelType, ...],
) -> Levels:
    """`own` has the absorbed levels, `width` numbers each. `order` is `RawColumns.places`."""
    runner, widths = coded.runner, [width, *(table.values.shape[1] for table in others)]
    n_bytes = absorbed_bytes(coded, width) + sum(table.__sizeof__() for table in others)
    tables = _tables(own, others, order, fits_in_one_shard(n_bytes, runner))
    with large_inputs():
        kept = runner.run("", constant("nothing", None), keep=tables, bulky=True).kept
    return Levels.kept(types, tuple(widths[k] for k in order), kept, runner, n_bytes)


def _tables(
    own: Sequence[Delayed], others: Sequence[LevelTable], order: list[int], whole: bool
) -> list[Delayed]:
    """Unless the tables stay whole, the other groups' levels join the shards that they hash to."""
    if whole:
        return [task("level-tables", partial(_beside, others, order), own)]
    shares = [table.routed(len(own)) for table in others]
    return [
        task("level-tables", partial(_beside, [share[i] for share in shares], order), [part])
        for i, part in enumerate(own)
    ]


def _beside(others: Sequence[LevelTable], order: list[int], own: Sequence[LevelTable]) -> Tables:
    tables = LevelTable.concat(own), *others
    return tuple(tables[k] for k in order)
