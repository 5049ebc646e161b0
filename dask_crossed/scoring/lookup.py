"""Scoring records: finding each one's levels in the level tables, in order."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from dask_crossed.engine import graph
from dask_crossed.engine.exchange import Inbox, empty_inbox
from dask_crossed.engine.internals import aligned
from dask_crossed.engine.jit import Codes, Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.tables import IndexedTables, Responses, no_tables
from dask_crossed.scoring import requests
from dask_crossed.scoring.frames import Frame, as_frame
from dask_crossed.scoring.records import NULL, Records, read_records
from dask_crossed.sources.columns import Wanted, find
from dask_crossed.sources.frames import frame_columns, narrowed, to_table
from dask_crossed.sources.source import PARTITION_RECORDS


@dataclass(frozen=True)
class Found:
    """Some records, as lines of each factor's table.

    Attributes
    ----------
    codes
        A line, or NEW, or NULL.
    cells
        Where cells are pooled, the mean and the size of each record's cell.
    """

    records: Records
    tables: tuple[Floats, ...]
    codes: tuple[Codes, ...]
    cells: Responses | None

    def __len__(self) -> int:
        return len(self.records.table)

    def lacks_label(self) -> Mask:
        lacking = np.zeros(len(self), bool)
        for codes in self.codes:
            lacking |= codes == NULL
        return lacking


Scores = Mapping[str, ArrayLike]
Scorer = Callable[[Found], Scores]


@dataclass(frozen=True)
class _Job:
    """How to score one partition."""

    read: requests.Reader
    function: Scorer
    keep: Sequence[Hashable]
    pool_cells: bool

    def run(
        self, frame: pd.DataFrame, levels: IndexedTables | Inbox, cells: Inbox | None = None
    ) -> pd.DataFrame:
        records = self.read(frame)
        known = (
            levels if isinstance(levels, IndexedTables) else requests.tables_for(records, levels)
        )
        pooled = requests.pooled(records, cells) if self.pool_cells else None
        scores = self.function(Found(records, known.values, records.codes(known), pooled))
        kept: dict[Hashable, ArrayLike] = {name: frame[name].array.copy() for name in self.keep}
        if clash := [name for name in kept if name in scores]:
            raise CrossedError(
                f"Cannot keep {clash[0]!r}: the result has such a column. Rename it."
            )
        return pd.DataFrame(kept | dict(scores), index=frame.index, copy=False)

    def cells(self, parts: Sequence[Delayed]) -> list[list[Delayed]]:
        """The last argument of `run` for each partition, if it needs one."""
        return [requests.ask_cells(self.read, parts)] if self.pool_cells else []


def score(
    levels: Levels,
    data: object,
    wanted: Wanted,
    function: Scorer,
    *,
    keep: Sequence[Hashable] | str = (),
    pool_cells: bool = False,
) -> Frame:
    """The columns that `function` makes of the records, in a frame of their kind and index."""
    frame = as_frame(data, wanted)
    sample = graph.no_records(frame)
    columns = frame_columns(sample, wanted)
    keep = [keep] if isinstance(keep, str) else keep
    keep = [sample.columns[find(name, list(sample.columns), " to keep")] for name in keep]
    read = partial(read_records, columns, levels.matchers(to_table(sample, columns).schema))
    job = _Job(read, function, keep, pool_cells)
    meta = job.run(sample, IndexedTables.of(no_tables(levels.widths)))
    needed = narrowed(frame, [*(column.name for column in columns), *keep])
    if isinstance(needed, dd.DataFrame):
        return aligned(needed, partial(_score_lazily, job, levels.parts(), meta), meta)
    return _score_now(job, levels, needed)


def _score_lazily(
    job: _Job,
    shards: list[Delayed],
    meta: pd.DataFrame,
    frame: dd.DataFrame,
    read_anew: Callable[[], list[Delayed]],
) -> dd.DataFrame:
    """The records stay where they are; only requests and replies travel."""
    whole = len(shards) == 1
    parts = read_anew() if job.pool_cells or not whole else []
    as_partitions = partial(graph.frame, "replies", meta=empty_inbox(), divisions=frame.divisions)
    levels: Delayed | dd.DataFrame
    if whole:
        levels = graph.task("index-levels", IndexedTables.of, shards[0])
    else:
        levels = as_partitions(requests.ask_levels(job.read, parts, shards))
    cells = map(as_partitions, job.cells(parts))
    scores: dd.DataFrame = frame.map_partitions(
        job.run, levels, *cells, meta=meta, enforce_metadata=False, token="crossed-predict"
    )
    return scores


def _score_now(job: _Job, levels: Levels, frame: pd.DataFrame) -> pd.DataFrame:
    if levels.local and (len(frame) <= PARTITION_RECORDS or job.pool_cells):
        return job.run(frame, levels.indexed)
    starts = range(0, len(frame) or 1, PARTITION_RECORDS)
    parts = [graph.constant("records", frame.iloc[i : i + PARTITION_RECORDS]) for i in starts]
    if levels.local:
        # The records and the tables are both in this process, so its threads do the work.
        run = partial(job.run, levels=levels.indexed)
        scores = [graph.task("predict", run, part) for part in parts]
        return graph.task("join", pd.concat, scores).compute(scheduler="threads")
    replies = requests.ask_levels(job.read, parts, levels.parts())
    needs = zip(parts, replies, *job.cells(parts), strict=True)
    scores = [graph.task("predict", job.run, *need) for need in needs]
    return graph.task("join", pd.concat, scores).compute()
