"""Level tables: a line of numbers for each label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Codes, Floats, Ints, writable
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kernels.sums import MEAN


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

    @classmethod
    def joining(cls, parts: Sequence[Tables]) -> Self:
        return cls.of(join(parts))

    def __sizeof__(self) -> int:
        return sum(i.__sizeof__() for i in self.indexes) + sum(v.nbytes for v in self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, values=tuple(map(writable, state["values"])))

    def find(self, keys: Sequence[Keys]) -> tuple[Codes, ...]:
        return tuple(index.find(some) for index, some in zip(self.indexes, keys, strict=True))
