"""Level tables: a line of numbers for each label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from dask_crossed.jit import Codes, Floats, Ints
from dask_crossed.passes.arrays import grown, zeros
from dask_crossed.passes.index import Keys, LabelIndex
from dask_crossed.passes.kernels import moments
from dask_crossed.sources.source import Batch
from dask_crossed.sums import COUNT, MEAN, N_MOMENTS


@dataclass(frozen=True)
class LevelTable:
    """Distinct labels in key form, and their numbers. Means are kept less `origin`."""

    labels: pa.Array
    values: Floats
    origin: float = 0.0

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        return int(self.labels.nbytes + self.values.nbytes)

    def take(self, positions: Ints | Codes) -> Self:
        return type(self)(self.labels.take(positions), self.values.take(positions, 0), self.origin)

    def about(self, origin: float) -> Self:
        """The same moments about another origin."""
        if origin == self.origin:
            return self
        values = self.values.copy()
        values[:, MEAN] += self.origin - origin
        return type(self)(self.labels, values, origin)

    @classmethod
    def concat(cls, tables: Sequence[Self]) -> Self:
        """Join tables that share an origin and no label."""
        filled = [table for table in tables if len(table)] or tables[:1]
        labels = pa.concat_arrays([table.labels for table in filled])
        return cls(labels, np.concatenate([table.values for table in filled]), filled[0].origin)


Tables = tuple[LevelTable, LevelTable]


def join(parts: Sequence[Tables]) -> Tables:
    """The row and column tables made of these parts, which share no label."""
    rows, cols = map(LevelTable.concat, zip(*parts, strict=True))
    return rows, cols


def no_tables(width: int) -> Tables:
    """Tables without levels, to find the types of a result."""
    return (LevelTable(pa.array([], pa.int64()), np.empty((0, width))),) * 2


@dataclass(frozen=True)
class IndexedTables:
    """The row and column tables, ready for looking labels up."""

    indexes: tuple[LabelIndex, LabelIndex]
    values: tuple[Floats, Floats]

    @classmethod
    def of(cls, tables: Tables) -> Self:
        rows, cols = tables
        indexes = LabelIndex.of(rows.labels), LabelIndex.of(cols.labels)
        return cls(indexes, (_plain(rows.values), _plain(cols.values)))

    @classmethod
    def joining(cls, parts: Sequence[Tables]) -> Self:
        return cls.of(join(parts))

    def __sizeof__(self) -> int:
        return sum(i.__sizeof__() for i in self.indexes) + sum(v.nbytes for v in self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, values=tuple(map(_plain, state["values"])))

    def find(self, keys: tuple[Keys, Keys]) -> tuple[Codes, Codes]:
        return self.indexes[0].find(keys[0]), self.indexes[1].find(keys[1])


def _plain(values: Floats) -> Floats:
    """Writable and contiguous, however it travelled, so that both tables have one Numba type."""
    return np.require(values, requirements=["C", "W"])


class TableBuilder:
    """Gathers the moments of one factor from batches, or from other tables."""

    def __init__(self, expected: int = 0) -> None:
        self._index = LabelIndex(expected)
        self._values = zeros((expected, N_MOMENTS))
        self._origin: float | None = None

    def __sizeof__(self) -> int:
        return self._index.__sizeof__() + self._values.nbytes

    def add_batch(self, keys: Keys, batch: Batch) -> None:
        if self._origin is None:
            self._origin = typical(batch.values)
        codes = self._encode(keys)
        add_batch(self._values, codes, batch, self._origin)

    def add_table(self, table: LevelTable) -> Codes:
        """Returns the line that each of the table's lines went to."""
        if not len(table):
            return np.empty(0, np.int32)
        if self._origin is None:
            self._origin = table.origin
        codes = self._encode(Keys(table.labels))
        moments.add_groups(self._values, codes, table.values, table.origin - self._origin)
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


def add_batch(table: Floats, codes: Codes, batch: Batch, origin: float) -> None:
    """Add records, or cells of records, to the lines of a table."""
    if batch.counts is None or batch.sum_squares is None:
        moments.add_records(table, codes, batch.values, origin)
    else:
        cells = np.column_stack([batch.counts, batch.values, batch.sum_squares, batch.counts**2])
        moments.add_groups(table, codes, cells, -origin)


def typical(values: Floats) -> float:
    """A response from the midst of the first few, to serve as origin."""
    first = np.sort(values[:101])
    return float(first[len(first) // 2])
