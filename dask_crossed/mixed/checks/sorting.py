"""The `Sorting` of a linear fit: that of y − Xβ, less the effects of any further groups."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from dask_crossed.arrays import Floats, writable
from dask_crossed.engine.resident import Resident
from dask_crossed.formula.matrix import INTERCEPT
from dask_crossed.levels.index import Keys, joint_words
from dask_crossed.mixed.likelihood.deviance import Profile
from dask_crossed.mixed.preparing.reading import ModelRecords
from dask_crossed.records.cells import Cells
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.columns import WhiteColumns
from dask_crossed.report.sorting import Sorting
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.kernels.records import take_from_records

# A sample of the absorbed levels serves, which keeps the cost to a few percent of the fit. It has
# this share of the records, but no fewer or more than these.
_SAMPLED_SHARE, _FEWEST_RECORDS, _MOST_RECORDS = 0.2, 100_000, 1_000_000

# Where each row's cells start, and each cell's column, number of records and total.
_Cells = tuple[np.ndarray, np.ndarray, Floats, Floats]
_CELL_BYTES = 24


def crossed_groups(records: ModelRecords) -> list[int]:
    """Those that `decompose` could take, or none: the absorbed one, and others by their size.

    They have intercepts, and none is nested with the first two.
    """
    raw, nested, counts = records.columns.raw, records.structure.nested, records.coded.layout.counts
    found: list[int] = []
    for k in [0, *(1 + np.argsort(np.negative(counts), kind="stable")).tolist()]:
        crosses = not any((j, k) in nested or (k, j) in nested for j in found[:2])
        if crosses and INTERCEPT in raw.names[k].effects:
            found.append(k)
    return found if found[1:] and not found[0] else []


def measure_sorting(records: ModelRecords, profile: Profile, k: int) -> Sorting | None:
    """Between the absorbed group and group k. It takes two passes over a sample."""
    coded, residual = records.coded, profile.combinations[:, -1:]
    n_sampled = int(np.clip(_SAMPLED_SHARE * coded.n, _FEWEST_RECORDS, _MOST_RECORDS))
    share = min(n_sampled / coded.n, 1)
    sample = _Sample(
        records.columns, coded.layout, k, residual, profile.system.effects @ residual, share
    )
    parts, (counts, totals, squares) = coded.derive("sorting", sample, _CELL_BYTES * n_sampled)
    if not (n := counts.sum()):
        return None
    mean = totals.sum() / n
    shards: Resident[_Cells] = Resident(coded.runner, parts)
    sums, by_row, by_column = shards.total("sorting", partial(_products, counts, totals, mean))
    return Sorting.of(list(sums), [by_row, float(by_column @ by_column)], squares / n - mean**2)


@dataclass(frozen=True)
class _Sample:
    """Makes a shard's `_Cells`; and each column's number of records and total, and Σy²."""

    columns: WhiteColumns
    layout: EffectsLayout
    k: int
    residual: Floats
    effects: Floats
    share: float

    def __call__(self, shard: CodedShard) -> tuple[_Cells, tuple[Floats, Floats, float]]:
        if self.share < 1:
            hashes = joint_words([Keys(shard.labels).words]).view(np.uint64)
            shard = shard.take(np.repeat(hashes < self.share * 2.0**64, np.diff(shard.starts)))
        y, cells = self._responses(shard), Cells.of(shard, self.k - 1, self.layout)
        n, totals, size = cells.sums(), cells.sums(y), self.layout.counts[self.k - 1]
        counts, sums = (np.bincount(cells.codes, x, size).astype(float) for x in (n, totals))
        return (cells.starts, cells.codes, n, totals), (counts, sums, float(y @ y))

    def _responses(self, shard: CodedShard) -> Floats:
        columns, found = self.columns, []
        make, effects = columns.y.times(self.residual), writable(self.effects)
        further = [j for j in range(1, len(self.layout) + 1) if j != self.k]
        for piece in shard.pieces():
            rows = writable(make(piece.values))
            if further:
                z = columns.z(piece.values) if columns.has_z else None
                for chunk, j in product(piece.chunks(columns.widths, 1, z), further):
                    take_from_records(chunk.codes[j], chunk.z[j], effects, rows[chunk.records])
            found.append(rows[:, 0] / (piece.values[:, -1] if columns.raw.is_weighted else 1))
        return np.concatenate(found)


def _products(
    counts: Floats, totals: Floats, mean: float, cells: _Cells
) -> tuple[Floats, float, Floats]:
    starts, columns, n, own = cells
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    in_row, in_column = np.bincount(rows, n)[rows] - n, counts[columns] - n
    has_both = (in_row > 0) & (in_column > 0)
    r = has_both * ((np.bincount(rows, own)[rows] - own) / np.maximum(in_row, 1) - mean)
    s = has_both * ((totals[columns] - own) / np.maximum(in_column, 1) - mean)
    products = r * s
    sums = np.array([has_both.sum(), r.sum(), s.sum(), products.sum(), products @ products])
    by_row = np.bincount(rows, products)
    return sums, float(by_row @ by_row), np.bincount(columns, products, len(counts)).astype(float)
