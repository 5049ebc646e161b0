"""What a partition of pairs must ask of others: its levels' lines, and its cells' means.

The pairs are read once to ask and again to be scored, so that none wait in memory. A shuffle
upstream may reorder them in between, so answers go by label and never by position.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.graph import task
from dask_crossed.jit import Codes, Floats
from dask_crossed.passes.exchange import Inbox, ask
from dask_crossed.passes.index import Keys, LabelIndex, cell_codes, cell_words, route
from dask_crossed.passes.kernels.probing import NEW
from dask_crossed.passes.pairs import Pairs
from dask_crossed.passes.tables import IndexedTables, Tables
from dask_crossed.passes.tally import data_changed

Reader = Callable[[pd.DataFrame], Pairs]


class _Cells(NamedTuple):
    """Records by their keys: with their responses, or in an answer their cells' sizes and means."""

    rows: pa.Array
    cols: pa.Array
    numbers: Floats


def ask_lines(read: Reader, parts: Sequence[Delayed], shards: Sequence[Delayed]) -> list[Delayed]:
    """For each partition, the answers that `tables_for` needs.

    Each distinct label goes once to the shard that owns it.
    """
    asked = [task("labels", partial(_label_questions, read, len(shards)), part) for part in parts]
    return ask("levels", asked, _look_up, [[shard] for shard in shards])


def tables_for(pairs: Pairs, answers: Inbox) -> IndexedTables:
    """The lines of these pairs' levels."""
    tables, checksums = zip(*answers.open(), strict=True)
    if checksums[0] != pairs.checksum():
        raise data_changed()
    return IndexedTables.joining(tables)


def ask_cells(read: Reader, parts: Sequence[Delayed]) -> list[Delayed]:
    """For each partition, the answers that `pooled` needs."""
    asked = [task("cells", partial(_cell_questions, read, len(parts)), part) for part in parts]
    return ask("cells", asked, _pool, [[]] * len(parts))


def pooled(pairs: Pairs, answers: Inbox | None) -> tuple[Floats, Floats]:
    """The size and the mean of each record's cell. Without answers, these are all the records."""
    everyone = np.arange(len(pairs.table))
    own = _Cells(pairs.keys[0].take(everyone), pairs.keys[1].take(everyone), _responses(pairs))
    if answers is None:
        numbers = _pool([own])[0].numbers
    else:
        cells = answers.open()
        codes, n_cells = _cell_codes([own, *cells])
        table = np.full((n_cells, 2), np.nan)
        table[codes[len(everyone) :]] = np.concatenate([part.numbers for part in cells])
        numbers = table[codes[: len(everyone)]]
        if np.isnan(numbers[:, 0]).any():
            raise data_changed()
    return numbers[:, 0].copy(), np.where(np.isnan(own.numbers), np.nan, numbers[:, 1])


_Question = tuple[pa.Array, pa.Array, int]
_Reply = tuple[Tables, int]


def _label_questions(read: Reader, count: int, frame: pd.DataFrame) -> list[_Question]:
    pairs, sides = read(frame), []
    for keys in pairs.keys:
        index = LabelIndex()
        index.add(keys)
        distinct = Keys(index.labels())
        sides.append([distinct.take(at) for at in route(distinct.words, count)])
    checksum = pairs.checksum()
    return [(rows, cols, checksum) for rows, cols in zip(*sides, strict=True)]


def _look_up(questions: Sequence[_Question], tables: Tables) -> list[_Reply]:
    known = IndexedTables.of(tables)
    replies = []
    for rows, cols, checksum in questions:
        i, j = known.find((Keys(rows), Keys(cols)))
        replies.append(((tables[0].take(i[i != NEW]), tables[1].take(j[j != NEW])), checksum))
    return replies


def _responses(pairs: Pairs) -> Floats:
    """A record under a stand-in key must not count in that key's cell."""
    assert pairs.values is not None
    return np.where(pairs.verdicts[0] | pairs.verdicts[1], np.nan, pairs.values)


def _cell_questions(read: Reader, count: int, frame: pd.DataFrame) -> list[_Cells]:
    pairs = read(frame)
    (rows, cols), values = pairs.keys, _responses(pairs)
    places = route(cell_words(pairs.keys), count)
    return [_Cells(rows.take(at), cols.take(at), values[at]) for at in places]


def _pool(questions: Sequence[_Cells]) -> list[_Cells]:
    values = [question.numbers for question in questions]
    cells = pd.Series(np.concatenate(values)).groupby(_cell_codes(questions)[0])
    numbers = np.column_stack([cells.transform("count"), cells.transform("mean")]).astype(float)
    shares = np.split(numbers, np.cumsum([len(part) for part in values])[:-1])
    return [q._replace(numbers=share) for q, share in zip(questions, shares, strict=True)]


def _cell_codes(parts: Sequence[_Cells]) -> tuple[Codes, int]:
    rows, cols, _ = zip(*parts, strict=True)
    return cell_codes((Keys(pa.concat_arrays(rows)), Keys(pa.concat_arrays(cols))))
