"""What a partition of records must ask of others: its levels' entries, and its cells' means.

The records are read once to ask and again to be scored, so that none wait in memory. A shuffle
upstream may reorder them in between, so replies go by label and never by position.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Codes, Floats, Ints, pieces
from dask_crossed.engine.exchange import Inbox, Spool, ask, open_inbox
from dask_crossed.engine.graph import task
from dask_crossed.levels.index import Keys, LabelIndex, cell_codes, cell_words, route
from dask_crossed.levels.kernels.probing import NEW
from dask_crossed.levels.tables import IndexedTables, Responses, Tables, join
from dask_crossed.levels.tally import data_changed
from dask_crossed.scoring.records import Records

Reader = Callable[[pd.DataFrame], Records]
# Each factor's distinct labels, or in a reply their entries; and the checksum of the records.
_LevelRequest = tuple[Sequence[pa.Array], int]
_LevelReply = tuple[Tables, int]


class _CellMessage(NamedTuple):
    """Records by their keys: with their responses, or in a reply their cells' sizes and means."""

    labels: Sequence[pa.Array]
    numbers: Floats


def ask_levels(
    read: Reader, parts: Sequence[Delayed], shards: Sequence[Delayed], spool: Spool
) -> list[Delayed]:
    """For each partition, the replies that `tables_for` needs.

    Each distinct label goes once to the shard that owns it.
    """
    asked = [task("labels", partial(_level_requests, read, len(shards)), part) for part in parts]
    return ask("levels", asked, _look_up, [[shard] for shard in shards], spool)


def tables_for(records: Records, inbox: Inbox) -> IndexedTables:
    """The entries of these records' levels."""
    tables, checksums = zip(*open_inbox(inbox), strict=True)
    if checksums[0] != records.checksum():
        raise data_changed()
    return IndexedTables.of(join(tables))


def ask_cells(
    read: Reader, parts: Sequence[Delayed], spool: Spool, whole: Sequence[Delayed] = ()
) -> list[Delayed]:
    """For each partition, the replies that `pooled` needs.

    If these are but some of the partitions, the cells are pooled from the `whole`.
    """
    count = len(whole or parts)
    asked = [task("cells", partial(_cell_requests, read, count, not whole), p) for p in parts]
    asked += [task("cells", partial(_cell_requests, read, count, True), p) for p in whole]
    return ask("cells", asked, _pool, [[]] * count, spool)[: len(parts)]


def pooled(records: Records, inbox: Inbox | None) -> Responses:
    """The mean and the size of each record's cell. Without replies, these are all the records."""
    n = len(records.table)
    (own,) = _cells_at(records, [np.arange(n)])
    if inbox is None:
        numbers = _pool([own])[0].numbers
    else:
        replies: list[_CellMessage] = open_inbox(inbox)
        codes, n_cells = _cell_codes([own, *replies])
        table = np.full((n_cells, 2), np.nan)
        table[codes[n:]] = np.concatenate([reply.numbers for reply in replies])
        numbers = table[codes[:n]]
    counts, means = numbers.T
    if np.isnan(counts).any():
        raise data_changed()
    return Responses(np.where(np.isnan(own.numbers), np.nan, means), counts.copy())


def _level_requests(read: Reader, count: int, frame: pd.DataFrame) -> list[_LevelRequest]:
    records, factors = read(frame), []
    for keys in records.keys:
        index = LabelIndex()
        index.add(keys)
        distinct = Keys(index.labels())
        factors.append([distinct.take(at) for at in route(distinct.words, count)])
    checksum = records.checksum()
    return [(labels, checksum) for labels in zip(*factors, strict=True)]


def _look_up(requests: Sequence[_LevelRequest], tables: Tables) -> list[_LevelReply]:
    known = IndexedTables.of(tables)
    replies = []
    for labels, checksum in requests:
        found = zip(tables, known.find(list(map(Keys, labels))), strict=True)
        entries = tuple(table.take(codes[codes != NEW]) for table, codes in found)
        replies.append((entries, checksum))
    return replies


def _cells_at(records: Records, places: Sequence[Ints]) -> list[_CellMessage]:
    # A record under a stand-in key must not count in that key's cell.
    values = np.where(np.any(records.verdicts, axis=0), np.nan, records.responses())
    return [_CellMessage([keys.take(at) for keys in records.keys], values[at]) for at in places]


def _cell_requests(
    read: Reader, count: int, counted: bool, frame: pd.DataFrame
) -> list[_CellMessage]:
    records = read(frame)
    cells = _cells_at(records, route(cell_words(records.keys), count))
    return cells if counted else [_CellMessage(c.labels, c.numbers * np.nan) for c in cells]


def _pool(requests: Sequence[_CellMessage]) -> list[_CellMessage]:
    values = [request.numbers for request in requests]
    codes, _ = _cell_codes(requests)
    cells = pd.Series(np.concatenate(values)).groupby(codes)
    numbers = np.column_stack([cells.transform("count"), cells.transform("mean")]).astype(float)
    shares = pieces(numbers, map(len, values))
    return [_CellMessage(r.labels, share) for r, share in zip(requests, shares, strict=True)]


def _cell_codes(parts: Sequence[_CellMessage]) -> tuple[Codes, int]:
    factors = zip(*(part.labels for part in parts), strict=True)
    return cell_codes([Keys(pa.concat_arrays(labels)) for labels in factors])
