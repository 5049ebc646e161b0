"""Scoring records: finding each one's levels in the level tables, in order."""

import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.dataframe as dd
import pandas as pd
from dask.delayed import Delayed
from distributed import Future
from numpy.typing import ArrayLike

from dask_crossed.engine import graph
from dask_crossed.engine.exchange import Inbox, Spool, empty_inbox
from dask_crossed.engine.internals import aligned
from dask_crossed.errors import CrossedError
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import check_alive
from dask_crossed.levels.tables import IndexedTables, Tables, no_tables
from dask_crossed.scoring import requests
from dask_crossed.scoring.frames import with_polars
from dask_crossed.scoring.records import Located, Scorer, read_records
from dask_crossed.sources.columns import Wanted, find
from dask_crossed.sources.frames import frame_columns, narrowed
from dask_crossed.sources.inspecting import Frame, as_frame, is_polars
from dask_crossed.sources.source import PARTITION_RECORDS


@dataclass(frozen=True)
class _Job:
    """How to score one partition."""

    read: requests.Reader
    function: Scorer
    keep: Sequence[Hashable]
    pool_cells: bool
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token  # the same in every process, which a hash of the pickle need not be

    def __call__(
        self, frame: pd.DataFrame, levels: IndexedTables | Inbox, cells: Inbox | None = None
    ) -> pd.DataFrame:
        records = self.read(frame)
        is_whole = isinstance(levels, IndexedTables)
        known = levels if is_whole else requests.tables_for(records, levels)
        pooled = requests.pooled(records, cells) if self.pool_cells else None
        scores = self.function(Located(records, known.values, records.codes(known), pooled))
        kept: dict[Hashable, ArrayLike] = {name: frame[name].array.copy() for name in self.keep}
        if clash := [name for name in kept if name in scores]:
            raise CrossedError(
                f"Cannot keep {clash[0]!r}: the result has such a column. Rename it."
            )
        return pd.DataFrame(kept | dict(scores), index=frame.index, copy=False)


def score(
    levels: Levels,
    data: object,
    wanted: Wanted,
    function: Scorer,
    *,
    keep: Sequence[Hashable] | str = (),
    factors: Sequence[int] | None = None,
    pool_cells: bool = False,
) -> Frame:
    """The columns that `function` makes of the records, in a frame of their kind and index.

    The first columns wanted are the labels of the `factors` in use, which by default are all.
    """
    keep = [keep] if isinstance(keep, str) else keep
    if is_polars(data):
        options: dict[str, Any] = {"keep": keep, "factors": factors, "pool_cells": pool_cells}
        each = partial(score, levels, wanted=wanted, function=function, **options)
        return with_polars(data, each, wanted, keep, in_batches=not pool_cells)
    frame = as_frame(data, wanted, keep)
    sample = graph.no_records(frame)
    columns = frame_columns(sample, wanted)
    keep = [sample.columns[find(name, list(sample.columns), " to keep")] for name in keep]
    factors = range(len(levels.types)) if factors is None else factors
    matchers = levels.matchers([str(column.name) for column in columns], factors)
    job = _Job(partial(read_records, columns, matchers), function, keep, pool_cells)
    meta = job(sample, IndexedTables.of(no_tables(levels.widths)))
    needed = narrowed(frame, [*(column.name for column in columns), *keep])
    if not isinstance(needed, dd.DataFrame):
        return _score_now(job, levels, needed)
    shards = levels.parts()
    if len(shards) == 1 and not pool_cells:
        return _map(job, meta, needed, _indexed(shards))
    plan = partial(_ask_and_score, job, shards, levels.futures, Spool(), meta)
    return aligned(needed, plan, meta)


def _ask_and_score(
    job: _Job,
    shards: list[Delayed],
    futures: Sequence["Future[Tables]"],
    spool: Spool,
    meta: pd.DataFrame,
    frame: dd.DataFrame,
    parts: list[Delayed],
    whole: Callable[[], list[Delayed]] | None,
) -> dd.DataFrame:
    """The records stay where they are; only requests and replies travel."""
    check_alive(futures)
    replies = partial(graph.frame, "replies", meta=empty_inbox(), divisions=frame.divisions)
    needs: list[Delayed | dd.DataFrame] = [
        replies(requests.ask_levels(job.read, parts, shards, spool))
        if shards[1:]
        else _indexed(shards)
    ]
    if job.pool_cells:
        needs.append(replies(requests.ask_cells(job.read, parts, spool, whole() if whole else ())))
    return _map(job, meta, frame, *needs)


def _indexed(shards: list[Delayed]) -> Delayed:
    return graph.task("index-levels", IndexedTables.of, *shards)


def _map(
    job: _Job, meta: pd.DataFrame, frame: dd.DataFrame, *needs: Delayed | dd.DataFrame
) -> dd.DataFrame:
    scores: dd.DataFrame = frame.map_partitions(
        job, *needs, meta=meta, enforce_metadata=False, token="crossed-predict"
    )
    return scores


def _score_now(job: _Job, levels: Levels, frame: pd.DataFrame) -> pd.DataFrame:
    if levels.local and (len(frame) <= PARTITION_RECORDS or job.pool_cells):
        return job(frame, levels.indexed)
    starts = range(0, len(frame) or 1, PARTITION_RECORDS)
    parts = [graph.constant("records", frame.iloc[i : i + PARTITION_RECORDS]) for i in starts]
    if levels.local:
        # The records and the tables are both in this process, so its threads do the work.
        run = partial(job, levels=levels.indexed)
        scores = [graph.task("predict", run, part) for part in parts]
        return graph.task("join", pd.concat, scores).compute(scheduler="threads")
    spool = Spool()
    needs = [parts, requests.ask_levels(job.read, parts, levels.parts(), spool)]
    if job.pool_cells:
        needs.append(requests.ask_cells(job.read, parts, spool))
    scores = [graph.task("predict", job, *need) for need in zip(*needs, strict=True)]
    return levels.runner().fetch(graph.task("join", pd.concat, scores))
