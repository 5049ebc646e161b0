"""Which cells are observed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dask_crossed.arrays import Ints
from dask_crossed.simulation import kernels

_KNOTS = 4096


@dataclass(frozen=True)
class Pattern:
    """n distinct cells in random order, with log-normal popularity of spread `skew`."""

    n_rows: int
    n_cols: int
    n: int
    skew: tuple[float, float]
    keys: tuple[int, ...]

    def cells(self, records: Ints) -> tuple[Ints, Ints]:
        """The row and the column of these records."""
        if not any(self.skew):
            cells = kernels.permute(records, self.n_rows * self.n_cols, self.keys[0])
            return cells // self.n_cols, cells % self.n_cols
        rows, slots, sizes = self._rows(kernels.permute(records, self.n, self.keys[0]))
        curve = self.n_cols * ndtr(ndtri(np.linspace(0, 1, _KNOTS + 1)) - self.skew[1])
        cols = kernels.spread(slots, sizes, kernels.uniforms(records, self.keys[1]), curve)
        # So far both are ranks by popularity.
        return (
            kernels.permute(rows, self.n_rows, self.keys[2]),
            kernels.permute(cols, self.n_cols, self.keys[3]),
        )

    def _rows(self, positions: Ints) -> tuple[Ints, Ints, Ints]:
        """For each position: its row, its slot in that row, and the row's size."""
        edges, totals = self._classes()
        ends = np.cumsum(totals)
        band = np.searchsorted(ends, positions, side="right")
        members = np.diff(edges)[band]
        slots, within = np.divmod(positions - (ends - totals)[band], members)
        size, larger = np.divmod(totals[band], members)
        return edges[band] + within, slots, size + (within < larger)

    def _classes(self) -> tuple[Ints, Ints]:
        """Rows in classes of like popularity, and the records of each class: n in all."""
        ranks = self.n_rows * ndtr(np.linspace(-7, 7, _KNOTS))
        edges = np.unique(np.concatenate([[0], ranks.round(), [self.n_rows]]).astype(np.int64))
        members = np.diff(edges)
        weights = np.maximum(np.diff(ndtr(ndtri(edges / self.n_rows) + self.skew[0])), 1e-100)
        totals = members * (self.n >= self.n_rows)  # every row appears, if there are records enough
        while left := self.n - int(totals.sum()):
            room = members * self.n_cols - totals
            shares = np.cumsum(weights * (room > 0))
            extra = np.diff((shares / shares[-1] * left).round().astype(np.int64), prepend=0)
            totals += np.minimum(extra, room)
        return edges, totals
