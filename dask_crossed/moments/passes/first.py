"""Pass 1: the count, mean and sum of squares of every level."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from dask.delayed import Delayed

from dask_crossed.arrays import Codes
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, constant, running_merge, task, tree
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.kernels.sums import CELL_SQUARES, COUNT, MEAN, SUM_SQUARES
from dask_crossed.levels.places import table_limit
from dask_crossed.levels.tables import LevelTable, Responses, TableBuilder, Tables
from dask_crossed.levels.tally import Tally
from dask_crossed.moments.sums import FirstPass, Margin, Total
from dask_crossed.sources.batches import BATCH_RECORDS, Batch
from dask_crossed.sources.source import Partition, Source, for_folding, for_shuffling


class TooManyLevelsError(Exception):
    """The level tables have outgrown one thread's memory."""


class RepeatsError(Exception):
    """Some cell has come twice, so the pass must be made over pooled cells."""


# Tasks return these. Raised, they would leave an alarm in a worker's log.
_Stop = TooManyLevelsError | RepeatsError


@dataclass(frozen=True)
class MomentShard:
    """Level tables of some records or some labels.

    Attributes
    ----------
    routes
        Under the shuffle strategy: for each factor and partition, the entries of its labels.
    """

    tally: Tally
    tables: Tables
    routes: Sequence[Sequence[Codes]] = field(default_factory=list)

    def __sizeof__(self) -> int:
        routes = sum(codes.nbytes for side in self.routes for codes in side)
        return routes + sum(table.__sizeof__() for table in self.tables)

    def about(self, origin: float) -> Tables:
        return tuple(table.about(origin) for table in self.tables)


@dataclass(frozen=True)
class Gathered:
    """The outcome of pass 1. One shard means broadcast; several are partitioned by hash."""

    sums: FirstPass
    tally: Tally
    shards: list[Delayed]
    partitions: list[Partition]
    n_bytes: int

    @property
    def strategy(self) -> str:
        return "broadcast" if len(self.shards) == 1 else "shuffle"

    @property
    def suggests_repeats(self) -> bool:
        """Whether the sketch saw a cell twice, or a level has more records than it has cells."""
        rows, cols = self.sums.margins
        return self.tally.saw_repeat or rows.largest > cols.n_levels or cols.largest > rows.n_levels

    def tables(self, runner: Runner) -> list[Delayed]:
        """The level tables, shard by shard, about the origin of the mean."""
        about = partial(MomentShard.about, origin=self.sums.total.origin)
        tables = [task("level-tables", about, shard) for shard in self.shards]
        # A model takes over what a cluster holds, which must be the tables and not their shards.
        return (
            runner.run("", constant("nothing", None), keep=tables).kept if runner.client else tables
        )


def first_pass(source: Source, runner: Runner, strategy: str, sketch: bool) -> Gathered:
    """Read the source once. ``"auto"`` starts over by shuffle once a table grows too large.

    With `sketch`, a long broadcast pass raises `RepeatsError` as soon as it sees a cell twice.
    """
    if strategy != "shuffle":
        limit = table_limit(runner) if strategy == "auto" else np.inf
        partitions = for_folding(source, runner)
        fold = partial(_fold, source.names, sketch, limit=limit)
        parts = [source.tasks("first-pass", fold, partition) for partition in partitions]
        root = running_merge("merge-levels", partial(_merge_within, limit), parts, runner.threads)
        with suppress(TooManyLevelsError):
            return _gather(runner, [root], partitions, [*parts, root] if parts[1:] else parts)
    partitions = for_shuffling(source, runner)
    count = max(len(partitions), 2)
    split = partial(_fold_and_split, source.names, sketch, count)
    parts = [
        source.tasks("first-pass", partial(split, i), partition)
        for i, partition in enumerate(partitions)
    ]
    shards = [
        task("merge-levels", _merge, messages)
        for messages in exchange("levels", parts, count, runner)
    ]
    return _gather(runner, shards, partitions, [*parts, *shards])


def _gather(
    runner: Runner, shards: list[Delayed], partitions: list[Partition], watch: list[Delayed]
) -> Gathered:
    root = tree("first-sums", add_up, [task("first-sums", _summarise, s) for s in shards])
    (sums, tally, n_bytes), kept = runner.run("pass 1", root, keep=shards, watch=watch, bulky=True)
    return Gathered(sums, tally, kept, partitions, n_bytes)


def _fold(
    names: tuple[str, ...], sketch: bool, batches: Iterable[Batch], limit: float | None = None
) -> MomentShard | _Stop:
    """A partition's tables. Given a `limit` on their bytes, it stops at that or at a repeat."""
    tally = Tally(names, np.empty(0, np.int64) if sketch else None)
    rows, cols = TableBuilder(), TableBuilder()
    n = 0
    for batch, (row_keys, col_keys) in tally.watch(batches):
        n += len(batch)
        rows.add_responses(row_keys, Responses(*batch.numbers))
        cols.add_responses(col_keys, Responses(*batch.numbers))
        if limit is not None and tally.saw_repeat and n >= BATCH_RECORDS:
            return RepeatsError()
        if limit is not None and rows.__sizeof__() + cols.__sizeof__() > limit:
            return TooManyLevelsError()
    return MomentShard(tally, (rows.finish(), cols.finish()))


def _fold_and_split(
    names: tuple[str, ...], sketch: bool, count: int, partition: int, batches: Iterable[Batch]
) -> list[MomentShard]:
    """A partition's tables, cut by label. A level sends one entry however many records it has."""
    whole = _fold(names, sketch, batches)
    assert isinstance(whole, MomentShard)
    rows, cols = (table.routed(count) for table in whole.tables)
    return list(
        map(MomentShard, whole.tally.shared_out(partition, count), zip(rows, cols, strict=True))
    )


def _merge(shards: Sequence[MomentShard]) -> MomentShard:
    tally = Tally.merge([shard.tally for shard in shards])
    tables, routes = [], []
    for side in range(2):
        builder = TableBuilder(max(len(shard.tables[side]) for shard in shards))
        routes.append([builder.add_table(shard.tables[side]) for shard in shards])
        tables.append(builder.finish())
    return MomentShard(tally, tuple(tables), routes)


def _merge_within(limit: float, parts: Sequence[MomentShard | _Stop]) -> MomentShard | _Stop:
    shards = [part for part in parts if isinstance(part, MomentShard)]
    if len(shards) < len(parts):
        return next(part for part in parts if not isinstance(part, MomentShard))
    merged = _merge(shards)
    merged = MomentShard(merged.tally, merged.tables)
    # With its index, a table takes twice the room.
    return merged if 2 * merged.__sizeof__() <= limit else TooManyLevelsError()


def _summarise(shard: MomentShard | _Stop) -> tuple[FirstPass, Tally, int] | None:
    if not isinstance(shard, MomentShard):
        return None
    rows, cols = shard.tables
    with np.errstate(over="ignore", invalid="ignore"):  # the client reports an overflow
        sums = FirstPass(_total(rows), (_margin(rows), _margin(cols)))
    return sums, shard.tally, shard.__sizeof__()


def _total(table: LevelTable) -> Total:
    counts, means = table.values[:, COUNT], table.values[:, MEAN]
    n = int(counts.sum())
    offset = float((counts * means).sum() / max(n, 1))
    between = (counts * (means - offset) ** 2).sum()
    return Total(n, table.origin, offset, float(table.values[:, SUM_SQUARES].sum() + between))


def _margin(table: LevelTable) -> Margin:
    counts = table.values[:, COUNT]
    sizes, levels = np.unique(counts.astype(np.int64), return_counts=True)
    return Margin(
        dict(zip(sizes.tolist(), levels.tolist(), strict=True)),
        float(table.values[:, SUM_SQUARES].sum()),
        float((counts - table.values[:, CELL_SQUARES] / counts).sum()),
    )
