"""Scoring pairs: finding each one's row and column in the level tables, in order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed import graph
from dask_crossed.errors import CrossedError
from dask_crossed.jit import Codes, Floats
from dask_crossed.passes.exchange import ask
from dask_crossed.passes.index import Keys, LabelIndex, cell_codes, cell_words, route
from dask_crossed.passes.kernels.probing import NEW
from dask_crossed.passes.levels import Levels
from dask_crossed.passes.tables import IndexedTables, Tables, no_tables
from dask_crossed.sources.columns import find
from dask_crossed.sources.frames import frame_names, to_table
from dask_crossed.sources.labels import is_bytes
from dask_crossed.sources.matching import Matcher
from dask_crossed.sources.source import PARTITION_RECORDS
from dask_crossed.sources.values import to_floats

__all__ = ["NEW", "NULL", "Found", "score"]

NULL = -2


@dataclass(frozen=True)
class Found:
    """Some pairs, as lines of the row and column tables.

    Attributes
    ----------
    codes
        A line, or NEW, or NULL.
    values, counts
        For records: the response; or where cells are pooled, each cell's mean and size.
    """

    tables: tuple[Floats, Floats]
    codes: tuple[Codes, Codes]
    labels: pa.Table
    values: Floats | None = None
    counts: Floats | None = None


@dataclass(frozen=True)
class _Job:
    """How to score one partition."""

    names: Sequence[Hashable]
    matchers: tuple[Matcher, Matcher]
    function: Callable[[Found], dict[str, Any]]
    keep: Sequence[Hashable]
    pool_cells: bool

    def keys(self, table: pa.Table) -> list[tuple[Keys, Codes]]:
        """For each factor the keys, and NEW or NULL where the lookup must be overruled."""
        sides = []
        for matcher, column in zip(self.matchers, table.columns, strict=False):
            keys, is_new = matcher(_one_array(column))
            verdict = np.zeros(len(keys), np.int32)
            if is_new is not None:
                verdict[is_new.fill_null(False).to_numpy(zero_copy_only=False)] = NEW
            if keys.null_count or not len(keys):
                verdict[keys.is_null().to_numpy(zero_copy_only=False)] = NULL
                keys = _filled(keys, is_bytes(matcher.fitted.arrow))
            sides.append((Keys(keys), verdict))
        return sides

    def __call__(self, frame: pd.DataFrame, known: IndexedTables, cells: Any = None) -> Any:
        table = to_table(frame, self.names)
        (rows, row_verdict), (cols, col_verdict) = self.keys(table)
        row_codes, col_codes = known.find((rows, cols))
        codes = (
            np.where(row_verdict, row_verdict, row_codes),
            np.where(col_verdict, col_verdict, col_codes),
        )
        found = Found(known.values, codes, table)
        if len(self.names) > 2:
            values = self._values(table)
            found = replace(found, values=values)
            if self.pool_cells:
                asked, order = self._cell_questions(table, len(cells) if cells else 1)
                counts, means = pooled = np.empty((2, len(table)))
                pooled[:, order] = np.concatenate(cells or _pool_cells(asked)).T
                found = replace(
                    found, counts=counts, values=np.where(np.isnan(values), np.nan, means)
                )
        kept, scores = {name: frame[name].array.copy() for name in self.keep}, self.function(found)
        if clash := [name for name in kept if name in scores]:
            raise CrossedError(
                f"Cannot keep {clash[0]!r}: the result has such a column. Rename it."
            )
        return pd.DataFrame(kept | scores, index=frame.index, copy=False)

    def _values(self, table: pa.Table) -> Floats:
        values = to_floats(_one_array(table[2]), table.column_names[2])
        floats: Floats = values.to_numpy(zero_copy_only=False)
        return floats

    def label_questions(self, count: int, frame: pd.DataFrame) -> list[tuple[pa.Array, ...]]:
        """Each distinct label once, to the shard that owns it."""
        sides = []
        for keys, _ in self.keys(to_table(frame, self.names)):
            index = LabelIndex()
            index.add(keys)
            distinct = Keys(index.labels())
            sides.append([distinct.take(at) for at in route(distinct.words, count)])
        return list(zip(*sides, strict=True))

    def cell_questions(self, count: int, frame: pd.DataFrame) -> list[Any]:
        return self._cell_questions(to_table(frame, self.names), count)[0]

    def _cell_questions(self, table: pa.Table, count: int) -> tuple[list[Any], Any]:
        (rows, row_verdict), (cols, col_verdict) = self.keys(table)
        values = np.where(row_verdict | col_verdict, np.nan, self._values(table))
        places = route(cell_words((rows, cols)), count)
        return [(rows.take(at), cols.take(at), values[at]) for at in places], np.concatenate(places)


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
    sample = pairs._meta if lazy else pairs
    names = frame_names(sample, wanted)
    keep = [sample.columns[find(name, list(sample.columns), " to keep")] for name in keep]
    schema = to_table(sample[:0], names).schema
    job = _Job(names, levels.matchers(schema), function, keep, pool_cells)
    meta = job(sample[:0], IndexedTables.of(no_tables(levels.width)))
    needed = pairs[[name for name in sample.columns if name in (*names, *keep)]]
    if lazy:
        shards = levels.parts()
        if len(shards) == 1 and not pool_cells:
            known = graph.task("index-levels", IndexedTables.of, shards[0])
            return needed.map_partitions(
                job, known, meta=meta, enforce_metadata=False, token="crossed-predict"
            )
        whole = pairs.optimize()
        return graph.frame(
            "predict", _score_parts(job, whole.to_delayed(), shards), meta, whole.divisions
        )
    if levels.local and len(pairs) <= PARTITION_RECORDS:
        return job(needed, levels.indexed)
    starts = range(0, len(pairs) or 1, PARTITION_RECORDS)
    parts = [graph.constant("pairs", needed.iloc[i : i + PARTITION_RECORDS]) for i in starts]
    if not levels.local:
        return graph.task("join", pd.concat, _score_parts(job, parts, levels.parts())).compute()
    # The pairs and the tables are both in this process, so its threads do the work.
    scores = [graph.task("predict", partial(job, known=levels.indexed), part) for part in parts]
    return graph.task("join", pd.concat, scores).compute(scheduler="threads")


def _score_parts(job: _Job, parts: list[Delayed], shards: list[Delayed]) -> list[Delayed]:
    """The pairs stay where they are; only questions and answers travel."""
    if len(shards) == 1:
        known = [graph.task("index-levels", IndexedTables.of, shards[0])] * len(parts)
    else:
        asked = [graph.task("labels", partial(job.label_questions, len(shards)), p) for p in parts]
        replies = ask("levels", asked, _look_up, [[shard] for shard in shards])
        known = [graph.task("index-levels", IndexedTables.joining, packets) for packets in replies]
    needs = [parts, known]
    if job.pool_cells:
        asked = [graph.task("cells", partial(job.cell_questions, len(parts)), p) for p in parts]
        needs.append(ask("cells", asked, _pool_cells, [[]] * len(parts)))
    return [graph.task("predict", job.__call__, *need) for need in zip(*needs, strict=True)]


def _look_up(packets: Sequence[tuple[pa.Array, pa.Array]], tables: Tables) -> list[Tables]:
    known = IndexedTables.of(tables)
    replies = []
    for rows, cols in packets:
        i, j = known.find((Keys(rows), Keys(cols)))
        replies.append((tables[0].take(i[i != NEW]), tables[1].take(j[j != NEW])))
    return replies


def _pool_cells(packets: Sequence[tuple[pa.Array, pa.Array, Floats]]) -> list[Floats]:
    """For each record, the number and the mean of the responses in its cell."""
    rows, cols, values = zip(*packets, strict=True)
    codes, _ = cell_codes((Keys(pa.concat_arrays(rows)), Keys(pa.concat_arrays(cols))))
    cells = pd.Series(np.concatenate(values)).groupby(codes)
    pooled = np.column_stack([cells.transform("count"), cells.transform("mean")]).astype(float)
    return np.split(pooled, np.cumsum([len(part) for part in values])[:-1])


def _one_array(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _filled(keys: pa.Array, text: bool) -> pa.Array:
    """Keys of the fit's kind, with something in place of the nulls."""
    if keys.null_count == len(keys):
        keys = pa.nulls(len(keys), pa.large_binary() if text else pa.int64())
    return keys.cast(pa.large_binary()).fill_null(b"") if text else keys.fill_null(0)
