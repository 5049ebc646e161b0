"""Gathering each level's count, mean and sum of squares into a table."""

from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Codes, Floats, grown, zeros
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kernels import sums
from dask_crossed.levels.kernels.sums import COUNT, N_MOMENTS
from dask_crossed.levels.tables import LevelTable


class Responses(NamedTuple):
    """The values of records; or the means of cells, with their sizes and sums of squares."""

    values: Floats
    counts: Floats | None = None
    sum_squares: Floats | None = None


class TableBuilder:
    """Gathers the moments of one factor from batches, or from other tables."""

    def __init__(self, expected: int = 0) -> None:
        self._index = LabelIndex(expected)
        self._values = zeros((expected, N_MOMENTS))
        self._origin: float | None = None

    def __sizeof__(self) -> int:
        return self._index.__sizeof__() + self._values.nbytes

    def add_responses(self, keys: Keys, responses: Responses) -> None:
        if self._origin is None:
            self._origin = _typical(responses.values)
        codes = self._encode(keys)
        add_responses(self._values, codes, responses, self._origin)

    def add_table(self, table: LevelTable) -> Codes:
        """Returns the line that each of the table's lines went to."""
        if not len(table):
            return np.empty(0, np.int32)
        if self._origin is None:
            self._origin = table.origin
        codes = self._encode(Keys(table.labels))
        sums.add_groups(self._values, codes, table.values, table.origin - self._origin)
        return codes

    def finish(self) -> LevelTable:
        values = self._values[: len(self._index)]
        table = LevelTable(self._index.labels(), values, self._origin or 0.0)
        # A category without records is no level. The copy also frees the spare room.
        return table.take(np.flatnonzero(values[:, COUNT]))

    def _encode(self, keys: Keys) -> Codes:
        codes = self._index.add(keys)
        self._values = grown(self._values, len(self._index))
        return codes


def add_responses(table: Floats, codes: Codes, responses: Responses, origin: float) -> None:
    """Add records, or cells of records, to the lines of a table."""
    values, counts, sum_squares = responses
    if counts is None or sum_squares is None:
        sums.add_records(table, codes, values, origin)
    else:
        cells = np.column_stack([counts, values, sum_squares, counts**2])
        sums.add_groups(table, codes, cells, -origin)


def _typical(values: Floats) -> float:
    """A response from the midst of the first few, to serve as origin."""
    first = np.sort(values[:101])
    return float(first[len(first) // 2])
