"""Pass 1: the count, mean and sum of squares of every level."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add

import numpy as np
from dask.delayed import Delayed

from dask_crossed.graph import task, tree, waves
from dask_crossed.jit import Codes
from dask_crossed.passes.exchange import exchange, senders
from dask_crossed.passes.index import Keys, route
from dask_crossed.passes.runner import Runner
from dask_crossed.passes.tables import LevelTable, TableBuilder, Tables
from dask_crossed.passes.tally import Tally
from dask_crossed.sources.source import Batch, Piece, Source
from dask_crossed.sums import CELL_SQUARES, COUNT, MEAN, SUM_SQUARES, FirstPass, Margin, Total

# Merging and pass 2 hold several copies of the tables, so one may take this share of memory.
_TABLE_SHARE = 1 / 6


class TooManyLevelsError(Exception):
    """The level tables have outgrown one thread's memory."""


@dataclass(frozen=True)
class Shard:
    """Level tables of some records or some labels.

    Attributes
    ----------
    routes
        Under the shuffle strategy: for each factor and lane, the lines of its labels.
    """

    tally: Tally
    tables: Tables
    routes: Sequence[Sequence[Codes]] = field(default_factory=list)

    def __sizeof__(self) -> int:
        routes = sum(codes.nbytes for side in self.routes for codes in side)
        return routes + sum(table.__sizeof__() for table in self.tables)

    def about(self, origin: float) -> Tables:
        return self.tables[0].about(origin), self.tables[1].about(origin)


@dataclass(frozen=True)
class Gathered:
    """The outcome of pass 1. One shard means broadcast; several are partitioned by hash."""

    sums: FirstPass
    tally: Tally
    shards: list[Delayed]
    lanes: list[list[Piece]]
    n_bytes: int

    @property
    def strategy(self) -> str:
        return "broadcast" if len(self.shards) == 1 else "shuffle"

    @property
    def suggests_repeats(self) -> bool:
        """Whether the sketch saw a cell twice, or a level has more records than it has cells."""
        rows, cols = self.sums.margins
        return self.tally.saw_repeat or rows.largest > cols.n_levels or cols.largest > rows.n_levels

    def tables(self) -> list[Delayed]:
        """The level tables, shard by shard, about the origin of the mean."""
        about = partial(Shard.about, origin=self.sums.total.origin)
        return [task("level-tables", about, shard) for shard in self.shards]


def first_pass(source: Source, runner: Runner, strategy: str, sketch: bool) -> Gathered:
    """Read the source once. ``"auto"`` starts over by shuffle once a table grows too large."""
    if strategy != "shuffle":
        limit = runner.memory * _TABLE_SHARE if strategy == "auto" else np.inf
        lanes, fold = runner.lanes(source), partial(_fold_within, limit, source.names, sketch)
        parts = [source.tasks("first-pass", fold, lane) for lane in lanes]
        root = waves("merge-levels", partial(_merge_within, limit), parts, runner.threads)
        with suppress(TooManyLevelsError):
            return _gather(runner, [root], lanes, [*parts, root] if parts[1:] else parts)
    lanes = senders(source, runner)
    count = max(len(lanes), 2)
    split = partial(_fold_and_split, source.names, sketch, count)
    parts = [source.tasks("first-pass", partial(split, i), lane) for i, lane in enumerate(lanes)]
    shards = [task("merge-levels", _merge, packets) for packets in exchange("levels", parts, count)]
    return _gather(runner, shards, lanes, [*parts, *shards])


def _gather(
    runner: Runner, shards: list[Delayed], lanes: list[list[Piece]], watch: list[Delayed]
) -> Gathered:
    summary = tree(
        "first-sums", _add_summaries, [task("first-sums", _summarise, s) for s in shards]
    )
    (sums, tally, n_bytes), kept = runner.run(
        "pass 1", summary, keep=shards, watch=watch, bulky=True
    )
    return Gathered(sums, tally, kept, lanes, n_bytes)


def _fold(
    names: tuple[str, ...], sketch: bool, batches: Iterable[Batch], limit: float = np.inf
) -> Shard:
    tally = Tally(names, np.empty(0, np.int64) if sketch else None)
    rows, cols = TableBuilder(), TableBuilder()
    for batch, keys in tally.watch(batches):
        rows.add_batch(keys[0], batch)
        cols.add_batch(keys[1], batch)
        if rows.__sizeof__() + cols.__sizeof__() > limit:
            raise TooManyLevelsError
    return Shard(tally, (rows.finish(), cols.finish()))


def _fold_within(
    limit: float, names: tuple[str, ...], sketch: bool, batches: Iterable[Batch]
) -> Shard | TooManyLevelsError:
    try:
        return _fold(names, sketch, batches, limit)
    except TooManyLevelsError:
        return TooManyLevelsError()  # a new one, whose traceback does not hold the tables


def _fold_and_split(
    names: tuple[str, ...], sketch: bool, count: int, lane: int, batches: Iterable[Batch]
) -> list[Shard]:
    """A lane's tables, cut by label. A level sends one line however many records it has."""
    whole = _fold(names, sketch, batches)
    rows, cols = ([t.take(at) for at in route(Keys(t.labels).words, count)] for t in whole.tables)
    # Every shard learns the types, to refuse a mixture before it merges; one gets the counts.
    types_only = Tally(whole.tally.names, types=whole.tally.types)
    return [
        Shard(whole.tally if i == lane % count else types_only, tables)
        for i, tables in enumerate(zip(rows, cols, strict=True))
    ]


def _merge(shards: Sequence[Shard]) -> Shard:
    tally = Tally.merge([shard.tally for shard in shards])
    tables, routes = [], []
    for side in range(2):
        builder = TableBuilder(max(len(shard.tables[side]) for shard in shards))
        routes.append([builder.add_table(shard.tables[side]) for shard in shards])
        tables.append(builder.finish())
    return Shard(tally, (tables[0], tables[1]), routes)


def _merge_within(
    limit: float, parts: Sequence[Shard | TooManyLevelsError]
) -> Shard | TooManyLevelsError:
    shards = [part for part in parts if isinstance(part, Shard)]
    if len(shards) < len(parts):
        return TooManyLevelsError()
    merged = _merge(shards)
    merged = Shard(merged.tally, merged.tables)
    # With its index, a table takes twice the room.
    return merged if 2 * merged.__sizeof__() <= limit else TooManyLevelsError()


_Summary = tuple[FirstPass, Tally, int]


def _summarise(shard: Shard | TooManyLevelsError) -> _Summary | None:
    if not isinstance(shard, Shard):
        return None
    rows, cols = shard.tables
    with np.errstate(over="ignore", invalid="ignore"):  # the client reports an overflow
        sums = FirstPass(_total(rows), (_margin(rows), _margin(cols)))
    return sums, shard.tally, shard.__sizeof__()


def _add_summaries(parts: Sequence[_Summary]) -> _Summary:
    sums, tallies, sizes = zip(*parts, strict=True)
    return reduce(add, sums), Tally.merge(tallies), sum(sizes)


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
