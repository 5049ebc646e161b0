"""Scoring pairs: finding each one's row and column in the level tables, in order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed import graph
from dask_crossed.errors import CrossedError
from dask_crossed.jit import Codes, Floats
from dask_crossed.passes import questions
from dask_crossed.passes.aligned import aligned, read_anew
from dask_crossed.passes.exchange import Inbox
from dask_crossed.passes.levels import Levels
from dask_crossed.passes.pairs import read_pairs
from dask_crossed.passes.tables import IndexedTables, no_tables
from dask_crossed.sources.columns import find
from dask_crossed.sources.frames import frame_names, to_table
from dask_crossed.sources.source import PARTITION_RECORDS


@dataclass(frozen=True)
class Found:
    """Some pairs, as lines of the row and column tables.

    Attributes
    ----------
    codes
        A line, or NEW, or NULL.
    counts, values
        For records: the response; or where cells are pooled, each cell's size and mean.
    """

    tables: tuple[Floats, Floats]
    codes: tuple[Codes, Codes]
    labels: pa.Table
    counts: Floats | None
    values: Floats | None


@dataclass(frozen=True)
class _Job:
    """How to score one partition."""

    read: questions.Reader
    function: Callable[[Found], dict[str, Any]]
    keep: Sequence[Hashable]
    pool_cells: bool

    def run(
        self, frame: pd.DataFrame, lines: IndexedTables | Inbox, cells: Inbox | None = None
    ) -> Any:
        pairs = self.read(frame)
        known = questions.tables_for(pairs, lines) if isinstance(lines, Inbox) else lines
        responses = questions.pooled(pairs, cells) if self.pool_cells else (None, pairs.values)
        scores = self.function(Found(known.values, pairs.codes(known), pairs.table, *responses))
        kept = {name: frame[name].array.copy() for name in self.keep}
        if clash := [name for name in kept if name in scores]:
            raise CrossedError(
                f"Cannot keep {clash[0]!r}: the result has such a column. Rename it."
            )
        return pd.DataFrame(kept | scores, index=frame.index, copy=False)

    def cells(self, parts: Sequence[Delayed]) -> list[list[Delayed]]:
        """The last argument of `run` for each partition, if it needs one."""
        return [questions.ask_cells(self.read, parts)] if self.pool_cells else []


def score(
    levels: Levels,
    pairs: pd.DataFrame | dd.DataFrame,
    wanted: Sequence[Hashable],
    function: Callable[[Found], dict[str, Any]],
    *,
    keep: Sequence[Hashable] = (),
    pool_cells: bool = False,
) -> Any:
    """The columns that `function` makes of the pairs, in a frame of their kind and index."""
    lazy = isinstance(pairs, dd.DataFrame)
    sample = (pairs._meta if lazy else pairs).iloc[:0]
    names = frame_names(sample, wanted)
    keep = [sample.columns[find(name, list(sample.columns), " to keep")] for name in keep]
    read = partial(read_pairs, names, levels.matchers(to_table(sample, names).schema))
    job = _Job(read, function, keep, pool_cells)
    meta = job.run(sample, IndexedTables.of(no_tables(levels.width)))
    needed = pairs[[name for name in sample.columns if name in (*names, *keep)]]
    if lazy:
        return aligned(needed, partial(_score_lazily, job, levels.parts(), meta), meta)
    return _score_now(job, levels, needed)


def _score_lazily(job: _Job, shards: list[Delayed], meta: pd.DataFrame, pairs: Any) -> Any:
    """The pairs stay where they are; only questions and answers travel."""
    whole = len(shards) == 1
    parts = read_anew(pairs) if job.pool_cells or not whole else []
    as_partitions = partial(graph.frame, "answers", meta=meta, divisions=pairs.divisions)
    if whole:
        lines = graph.task("index-levels", IndexedTables.of, shards[0])
    else:
        lines = as_partitions(questions.ask_lines(job.read, parts, shards))
    cells = map(as_partitions, job.cells(parts))
    return pairs.map_partitions(
        job.run, lines, *cells, meta=meta, enforce_metadata=False, token="crossed-predict"
    )


def _score_now(job: _Job, levels: Levels, pairs: pd.DataFrame) -> Any:
    if levels.local and (len(pairs) <= PARTITION_RECORDS or job.pool_cells):
        return job.run(pairs, levels.indexed)
    starts = range(0, len(pairs) or 1, PARTITION_RECORDS)
    parts = [graph.constant("pairs", pairs.iloc[i : i + PARTITION_RECORDS]) for i in starts]
    if levels.local:
        # The pairs and the tables are both in this process, so its threads do the work.
        run = partial(job.run, lines=levels.indexed)
        scores = [graph.task("predict", run, part) for part in parts]
        return graph.task("join", pd.concat, scores).compute(scheduler="threads")
    lines = questions.ask_lines(job.read, parts, levels.parts())
    needs = zip(parts, lines, *job.cells(parts), strict=True)
    scores = [graph.task("predict", job.run, *need) for need in needs]
    return graph.task("join", pd.concat, scores).compute()
