"""Pairs to be scored, with their labels as keys of the fit's kind."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_crossed.jit import Codes, Floats
from dask_crossed.passes.index import Keys, cell_words
from dask_crossed.passes.kernels.probing import NEW
from dask_crossed.passes.tables import IndexedTables
from dask_crossed.sources.frames import to_table
from dask_crossed.sources.labels import is_bytes
from dask_crossed.sources.matching import Matcher
from dask_crossed.sources.values import to_floats

__all__ = ["NEW", "NULL", "Pairs", "read_pairs"]

NULL = -2


@dataclass(frozen=True)
class Pairs:
    """One partition of pairs, or of records.

    Attributes
    ----------
    verdicts
        For each factor: NEW or NULL where a key is only a stand-in, and 0 elsewhere.
    values
        The responses of records.
    """

    table: pa.Table
    keys: tuple[Keys, Keys]
    verdicts: tuple[Codes, Codes]
    values: Floats | None

    def codes(self, known: IndexedTables) -> tuple[Codes, Codes]:
        """Each pair's line in the row and column tables, or NEW, or NULL."""
        found = zip(self.verdicts, known.find(self.keys), strict=True)
        rows, cols = (np.where(verdict, verdict, codes) for verdict, codes in found)
        return rows, cols

    def checksum(self) -> int:
        """Of the labels, in any order."""
        return int(cell_words(self.keys).sum())


def read_pairs(
    names: Sequence[Hashable], matchers: tuple[Matcher, Matcher], frame: pd.DataFrame
) -> Pairs:
    """The two factors of a frame, and its response if that is named too."""
    table = to_table(frame, names)
    columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
    (rows, row_verdict), (cols, col_verdict) = map(_match, matchers, columns)
    values = None
    if len(names) > 2:
        values = to_floats(columns[2], table.column_names[2]).to_numpy(zero_copy_only=False)
    return Pairs(table, (rows, cols), (row_verdict, col_verdict), values)


def _match(matcher: Matcher, labels: pa.Array) -> tuple[Keys, Codes]:
    keys, is_new = matcher(labels)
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
