"""Level tables, which have an entry of numbers for each label, and how records fill them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Codes, Floats, Ints, grown, writable, zeros
from dask_crossed.levels.index import Keys, LabelIndex, route
from dask_crossed.levels.kernels import sums
from dask_crossed.levels.kernels.sums import COUNT, MEAN, N_MOMENTS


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

    def routed(self, count: int) -> list["LevelTable"]:
        """Cut by the hash of the label, for so many receivers."""
        return [self.take(at) for at in route(Keys(self.labels).words, count)]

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


# One table for each factor.
Tables = tuple[LevelTable, ...]


def join(parts: Sequence[Tables]) -> Tables:
    """The tables made of these parts, which share no label."""
    return tuple(map(LevelTable.concat, zip(*parts, strict=True)))


def no_tables(widths: Sequence[int]) -> Tables:
    """Tables without levels, to find the types of a result."""
    return tuple(LevelTable(pa.array([], pa.int64()), np.empty((0, width))) for width in widths)


@dataclass(frozen=True)
class IndexedTables:
    """Each factor's table, ready for looking labels up."""

    indexes: tuple[LabelIndex, ...]
    values: tuple[Floats, ...]

    @classmethod
    def of(cls, tables: Tables) -> Self:
        indexes = tuple(LabelIndex.of(table.labels) for table in tables)
        return cls(indexes, tuple(writable(table.values) for table in tables))

    def __sizeof__(self) -> int:
        return sum(i.__sizeof__() for i in self.indexes) + sum(v.nbytes for v in self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, values=tuple(map(writable, state["values"])))

    def find(self, keys: Sequence[Keys]) -> tuple[Codes, ...]:
        return tuple(index.find(some) for index, some in zip(self.indexes, keys, strict=True))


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
        """Returns the entry that each of the table's entries went to."""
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
    """Add records, or cells of records, to the entries of a table."""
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
