"""Records to be scored: their labels as keys of the fit's kind, and what a scorer gets of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from dask_crossed.arrays import Codes, Floats, Mask
from dask_crossed.levels.index import Keys, cell_words, combined_keys
from dask_crossed.levels.kernels.probing import NEW
from dask_crossed.levels.tables import IndexedTables, Responses
from dask_crossed.sources.batches import in_one_piece, to_floats, to_labels, to_values
from dask_crossed.sources.columns import Column, Kind, Wanted
from dask_crossed.sources.frames import to_table
from dask_crossed.sources.labels import is_bytes
from dask_crossed.sources.matching import Matcher

# The code of a missing label. That of an unseen one is NEW.
NULL = -2


@dataclass(frozen=True)
class Records:
    """One partition of records.

    Attributes
    ----------
    table
        The wanted columns, of which the labels come first.
    verdicts
        For each factor: NEW or NULL where a key is only a stand-in, and 0 elsewhere.
    """

    table: pa.Table
    keys: tuple[Keys, ...]
    verdicts: tuple[Codes, ...]

    def codes(self, known: IndexedTables) -> tuple[Codes, ...]:
        """Each record's entry in each factor's table, or NEW, or NULL."""
        found = zip(self.verdicts, known.find(self.keys), strict=True)
        return tuple(np.where(verdict, verdict, codes) for verdict, codes in found)

    def responses(self) -> Floats:
        """The column after the labels, with NaN where it is missing."""
        position = len(self.keys)
        values = to_floats(in_one_piece(self.table[position]), self.table.column_names[position])
        return np.asarray(values.to_numpy(zero_copy_only=False))

    def variables(self, wanted: Wanted) -> dict[str, pa.Array]:
        """The columns that hold no labels, under the names that they were wanted by."""
        return {
            str(column.name): to_values(in_one_piece(values), str(column.name), column.kind)
            for column, values in zip(wanted, self.table.columns, strict=True)
            if column.kind is not Kind.LABEL
        }

    def checksum(self) -> int:
        """Of the labels, in any order."""
        return int(cell_words(self.keys).sum())


def read_records(
    wanted: Wanted, matchers: Sequence[Sequence[Matcher]], frame: pd.DataFrame
) -> Records:
    """The wanted columns of a frame."""
    table = to_table(frame, wanted)
    columns = zip(wanted, map(in_one_piece, table.columns), strict=True)
    matched = [_match_factor(parts, columns, len(frame)) for parts in matchers]
    keys, verdicts = zip(*matched, strict=True)
    return Records(table, keys, verdicts)


def _match_factor(
    matchers: Sequence[Matcher], columns: Iterator[tuple[Column, pa.Array]], size: int
) -> tuple[Keys, Codes]:
    """To a factor that is not used, every record is new."""
    if not matchers:
        return Keys(pa.array(np.zeros(size, np.int64))), np.full(size, NEW, np.int32)
    keys, verdicts = zip(*(_match(matcher, *next(columns)) for matcher in matchers), strict=True)
    return combined_keys(keys, [m.fitted for m in matchers]), reduce(np.minimum, verdicts)


def _match(matcher: Matcher, column: Column, entries: pa.Array) -> tuple[Keys, Codes]:
    keys, is_new = matcher(to_labels(entries, column), column.has_fractions)
    verdict = np.zeros(len(keys), np.int32)
    if is_new is not None:
        verdict[is_new.fill_null(False).to_numpy(zero_copy_only=False)] = NEW
    if keys.null_count or not len(keys):
        verdict[keys.is_null().to_numpy(zero_copy_only=False)] = NULL
        keys = _filled(keys, is_bytes(matcher.fitted.arrow))
    return Keys(keys), verdict


def _filled(keys: pa.Array, text: bool) -> pa.Array:
    """Keys of the fit's kind, with something in place of the nulls."""
    if keys.null_count == len(keys):
        keys = pa.nulls(len(keys), pa.large_binary() if text else pa.int64())
    return keys.cast(pa.large_binary()).fill_null(b"") if text else keys.fill_null(0)


@dataclass(frozen=True)
class Located:
    """Some records, as entries of each factor's table.

    Attributes
    ----------
    codes
        An entry, or NEW, or NULL.
    cells
        Where cells are pooled, the mean and the size of each record's cell.
    """

    records: Records
    tables: tuple[Floats, ...]
    codes: tuple[Codes, ...]
    cells: Responses | None

    def __len__(self) -> int:
        return len(self.codes[0])

    def lacks_label(self) -> Mask:
        lacking = np.zeros(len(self), bool)
        for codes in self.codes:
            lacking |= codes == NULL
        return lacking


Scores = Mapping[str, ArrayLike]
Scorer = Callable[[Located], Scores]


def with_interval(
    prediction: Floats, mse: Floats, critical_value: Floats | float
) -> dict[str, Floats]:
    """The first columns of a `predict_frame`. The margin is `critical_value` root-MSEs."""
    margin = critical_value * np.sqrt(mse)
    lower, upper = prediction - margin, prediction + margin
    return {"prediction": prediction, "mse": mse, "lower": lower, "upper": upper}
