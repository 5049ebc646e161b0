"""Which records a leave-out estimate can use.

Of the first two groups, call the larger one's levels rows and the other's columns. A cell can be
left out only if it lies on a cycle of the graph of levels. So the columns in use are the largest
set that stays connected whichever one cell is removed. All their records are kept, but for those
that are then alone in their row.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from dask_crossed.arrays import Codes, Ints, Mask, frozen, slices
from dask_crossed.errors import CrossedError
from dask_crossed.fixed.kernels.cycles import sets_without_bridges, sparse_certificate
from dask_crossed.fixed.kernels.graphs import connect
from dask_crossed.fixed.results.components import Losses
from dask_crossed.fixed.selection import FitRecords, count_surviving, select
from dask_crossed.records.cells import Cells
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.columns import RawColumns
from dask_crossed.records.reading import Surveyed
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.kernels.records import sorted_places


@dataclass(frozen=True)
class _Certificate:
    """Some rows' cells, which have the cycles of them all. Its size is bounded by the columns'."""

    sizes: Ints
    columns: Codes
    n_columns: int

    @classmethod
    def of(cls, starts: Ints, columns: Codes, n_columns: int) -> Self:
        is_kept = sparse_certificate(frozen(starts), frozen(columns), n_columns)
        sizes = np.diff(np.searchsorted(np.flatnonzero(is_kept), starts))
        return cls(sizes[sizes > 0], columns[is_kept], n_columns)

    def __add__(self, other: Self) -> Self:
        starts = np.cumsum(np.concatenate([[0], self.sizes, other.sizes]))
        return self.of(starts, np.append(self.columns, other.columns), self.n_columns)

    def largest_sets(self) -> tuple[Mask, Mask]:
        """The columns of the largest set without bridges, and those connected to them at all."""
        n, columns = self.n_columns, frozen(self.columns)
        # The nodes are the columns and then the rows.
        starts = np.append(0, np.cumsum(self.sizes))
        places, column_starts = sorted_places(columns, n)
        neighbours = np.empty(2 * len(columns), np.int64)
        neighbours[len(columns) :] = columns
        neighbours[places] = np.repeat(np.arange(len(self.sizes)) + n, self.sizes)
        sets = sets_without_bridges(
            np.append(column_starts, starts[1:] + len(columns)), neighbours
        )[:n]
        first = np.bincount(sets)[sets].argmax()
        forest = np.arange(n, dtype=np.int32)
        connect(frozen(starts), columns[:, None], forest)
        return sets == sets[first], forest == forest[first]


def column_group(raw: RawColumns) -> int:
    """The place of the columns' group in the layout, which leaves out the absorbed group."""
    return max(raw.places[:2]) - 1


def usable_records(found: Surveyed) -> tuple[FitRecords, Losses]:
    """Read the records again, and keep the usable ones."""
    k, layout = column_group(found.raw), found.layout
    coded, (certificate, sizes) = found.code(partial(_examine, k, layout))
    is_used, is_connected = certificate.largest_sets()
    if is_used.sum() < 2:
        raise _no_cycle(found.raw, has_movers=bool(len(certificate.sizes)))
    is_dropped = np.zeros(layout.size, bool)
    is_dropped[slices(layout.counts)[k]] = ~is_used
    counts = coded.resident().total("usable", partial(count_surviving, is_dropped))
    n_levels = coded.n_absorbed, *layout.counts
    losses = Losses(
        disconnected=int(sizes[~is_connected].sum()),
        bridged=int(sizes[is_connected & ~is_used].sum()),
        single=int(sizes[is_used].sum()) - counts.n,
        n_levels=[n_levels[j] for j in found.raw.places[:2]],
    )
    return select(found, coded, is_dropped, counts), losses


def _examine(k: int, layout: EffectsLayout, shard: CodedShard) -> tuple[_Certificate, Ints]:
    """The shard's certificate, and each column's number of records."""
    cells, n_columns = Cells.of(shard, k, layout), layout.counts[k]
    sizes = np.bincount(shard.codes[:, k], minlength=layout.size)[slices(layout.counts)[k]]
    return _Certificate.of(cells.starts, cells.codes, n_columns), sizes


def _no_cycle(raw: RawColumns, has_movers: bool) -> CrossedError:
    rows, columns = raw.names[0].group, raw.names[column_group(raw) + 1].group
    if not has_movers:
        return CrossedError(
            f"Each level of {rows} has only one level of {columns}: the groups are nested. What is "
            f"due to {columns} can be told from what is due to {rows} only by those that move from "
            f"one {columns} to another. Without them, use lmer with (1 | {columns}/{rows}), which "
            "assumes that there is no sorting."
        )
    return CrossedError(
        f"Too few levels of {rows} move between those of {columns}. No two of these are linked in "
        "two separate ways, so the noise cannot be measured. Use more records or a longer time, or "
        f"merge levels of {columns}."
    )
