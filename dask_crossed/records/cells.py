"""The cells of a shard: its records, gathered by their levels of two groups."""

from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, frozen
from dask_crossed.records.coding import CodedShard
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.kernels.records import number_cells


class Cells(NamedTuple):
    """The distinct pairs of an absorbed level and a level of one other group.

    Attributes
    ----------
    of_records
        Each record's cell.
    starts, codes
        Where each absorbed level's cells start, and each cell's other level.
    """

    of_records: Codes
    starts: Ints
    codes: Codes

    @classmethod
    def of(cls, shard: CodedShard, k: int, layout: EffectsLayout) -> "Cells":
        """With the k-th of the other groups, whose levels count from 0 here."""
        found = cls(*number_cells(frozen(shard.starts), frozen(shard.codes), k, layout.size))
        return found._replace(codes=layout.levels(found.codes, k))

    def sums(self, values: Floats | None = None) -> Floats:
        """Of the records' values, or their number."""
        return np.bincount(self.of_records, values, len(self.codes)).astype(float)
