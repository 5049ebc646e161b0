"""A market, in which each row stays with a column until it moves, and like tends to meet like."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dask_crossed.arrays import Floats, Ints
from dask_crossed.simulation import kernels


@dataclass(frozen=True)
class Market:
    """Record k is that of row k mod `n_rows`, in the period k // `n_rows`.

    Attributes
    ----------
    moves, sorting
        The chance that a row draws a column afresh in a period; and the correlation of the normal
        scores of its own effect and that column's.
    skew
        The spread of the columns' log popularity.
    """

    n_rows: int
    n_cols: int
    moves: float
    sorting: float
    skew: float
    keys: tuple[int, ...]

    def cells(self, records: Ints, row_key: int, col_key: int) -> tuple[Ints, Ints, Floats]:
        """The row and the column of a run of records, and the quantile of that column's effect."""
        rows = records % self.n_rows
        spells = kernels.spells(records, self.n_rows, float(self.moves), self.keys[0])
        own = ndtri(kernels.uniforms(rows, row_key))
        luck = ndtri(kernels.uniforms(spells, self.keys[1]))
        scores = self.sorting * own + math.sqrt(1 - self.sorting**2) * luck
        # Columns lie in bands of like effects. Popularity varies only within a band.
        n_bands = math.isqrt(self.n_cols) if self.skew else self.n_cols
        bands = np.minimum(ndtr(scores) * n_bands, n_bands - 1).astype(np.int64)
        first, last = (edge * self.n_cols // n_bands for edge in (bands, bands + 1))
        places = ndtr(ndtri(kernels.uniforms(spells, self.keys[2])) - self.skew)
        cols = kernels.permute(
            first + (places * (last - first)).astype(np.int64), self.n_cols, self.keys[3]
        )
        return rows, cols, (bands + kernels.uniforms(cols, col_key)) / n_bands
