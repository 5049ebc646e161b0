"""The cells of the two groups to be decomposed, once the covariates and other groups are out.

Cell c has n records, whose responses have the mean y = a + b + e. Here a is its row's effect, b its
column's, and e its residual. Each has the mean 0 over the N records. Three quadratic forms in the
responses give all the components: Var(a + b), Cov(a + b, b) and Var(b), in that order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, frozen
from dask_crossed.fixed.movers import movers_of
from dask_crossed.fixed.residuals import Residualiser
from dask_crossed.levels.index import Keys, joint_words
from dask_crossed.records.cells import Cells
from dask_crossed.records.coding import CodedShard, level_slices
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records
from dask_crossed.solvers.shard import CHUNK_NUMBERS, Shard

# The effects are counted in so many bins a side.
N_BINS = 40
# A `MoverShard` keeps about so much for each cell: a code, two weights, four figures and a word.
CELL_BYTES = 60


class MoverChunk(NamedTuple):
    """Some movers' cells.

    Attributes
    ----------
    rows, columns
        Each cell's. The rows count from 0.
    sizes
        Each row's number of records.
    within, words
        Each cell's sum of squares about its mean, and the hash of its labels.
    """

    rows: Codes
    columns: Codes
    sizes: Floats
    n: Floats
    y: Floats
    e: Floats
    within: Floats
    words: Ints

    def demeaned(self, figures: Floats) -> Floats:
        """Take each row's mean from its cells' figures, in place."""
        means = np.zeros((len(self.sizes), figures.shape[1]))
        add_to_levels(self.rows, (self.n / self.sizes[self.rows])[:, None], figures, means)
        take_from_records(self.rows, None, means, figures)
        return figures

    def fitted(self, effects: Floats) -> Floats:
        """What some columns' effects add to each cell, beyond its row's mean."""
        return self.demeaned(effects.take(self.columns, axis=0))


@dataclass(frozen=True)
class MoverShard(Shard):
    """A shard of the solver, with each cell's n, y, e and `within`, and its word."""

    figures: Floats
    words: Ints

    def cells(self, n_columns: int) -> Iterator[MoverChunk]:
        """As many at a time as stay in cache with so many columns."""
        for rows in level_slices(self.starts, CHUNK_NUMBERS // n_columns + 1):
            starts = self.starts[rows.start : rows.stop + 1]
            at = slice(starts[0], starts[-1])
            own = np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))
            n, y, e, within = self.figures[:, at]
            columns, sizes = frozen(self.codes[at, 0]), self.grams[rows, 0, 0]
            yield MoverChunk(frozen(own), columns, sizes, n, y, e, within, self.words[at])


class NoiseSums(NamedTuple):
    """Over some rows, each of n records with the sum of squares s of noise: Σs, Σs², Σsn, Σn²."""

    total: float
    squares: float
    products: float
    size_squares: float

    @classmethod
    def of(cls, squares: Floats, sizes: Floats) -> "NoiseSums":
        return cls(*map(float, (squares.sum(), squares @ squares, squares @ sizes, sizes @ sizes)))

    def variance(self, n: int) -> float:
        """That of Σs / N, taking the rows as independent."""
        mean = self.total / n
        return max(self.squares - 2 * mean * self.products + mean**2 * self.size_squares, 0) / n**2


class CellSums(NamedTuple):
    """Over some shards.

    Attributes
    ----------
    fitted_squares, column_sums
        Σ n(a + b)², and each column's Σ ny.
    of_movers
        Each column's number of movers' records.
    bias, covariance, noise
        The stayers' parts: in N times the first form's bias, in N² times the forms' covariance, and
        in the residual.
    meetings
        The records, by the bins of their row's and their column's effects.
    """

    fitted_squares: float
    column_sums: Floats
    of_movers: Floats
    n_movers: int
    n_mover_cells: int
    bias: float
    covariance: Floats
    noise: NoiseSums
    meetings: Floats


@dataclass(frozen=True)
class CellMaker:
    """Makes a shard's cells.

    Attributes
    ----------
    residuals
        Those of y − Xβ.
    place, effects, words
        The columns' place in the layout, their effects, and the hashes of their labels.
    n, reaches
        N, and how far the bins of a and of b extend each way.
    """

    residuals: Residualiser
    layout: EffectsLayout
    place: int
    effects: Floats
    words: Ints
    n: int
    reaches: Floats

    def __call__(self, shard: CodedShard) -> tuple[MoverShard, CellSums]:
        found = list(self.residuals(shard))
        residuals = np.concatenate([some.rows[:, 0] for some in found])
        cells, size = Cells.of(shard, self.place, self.layout), len(self.effects)
        n, counts = cells.sums(), np.diff(cells.starts)
        a = np.repeat(np.concatenate([some.own[:, 0] for some in found]), counts)
        b, e = self.effects.take(cells.codes), cells.sums(residuals) / n
        within = np.maximum(cells.sums(residuals**2) - n * e**2, 0)
        is_mover = np.repeat(counts > 1, counts)
        moving, staying = np.flatnonzero(is_mover), np.flatnonzero(~is_mover)

        plain, of_movers = movers_of(cells.starts, cells.codes[:, None], n, size)
        row_words = np.repeat(Keys(shard.labels).words[counts > 1], counts[counts > 1])
        movers = MoverShard(
            **vars(plain),
            figures=np.array([x.take(moving) for x in (n, a + b + e, e, within)]),
            words=joint_words([row_words, self.words.take(plain.codes[:, 0])]),
        )
        # A stayer's cell cannot be left out, so the variance of its mean comes from its records.
        own_n, own_a, own_b, squares = (x.take(staying) for x in (n, a, b, within))
        variances = squares / (own_n - 1) / own_n
        gradients = own_n * np.array([2 * (own_a + own_b), own_b, np.zeros(len(staying))])
        places = list(map(_bins, (a, b), self.reaches))
        return movers, CellSums(
            fitted_squares=float(n @ (a + b) ** 2),
            column_sums=np.bincount(cells.codes, n * (a + b + e), size).astype(float),
            of_movers=of_movers,
            n_movers=len(movers),
            n_mover_cells=len(moving),
            bias=float(variances @ (own_n - own_n**2 / self.n)),
            covariance=(gradients * variances) @ gradients.T,
            noise=NoiseSums.of(variances * own_n**2, own_n),
            meetings=np.bincount(places[0] * N_BINS + places[1], n, N_BINS**2).astype(float),
        )


def _bins(effects: Floats, reach: float) -> Ints:
    places = (effects / (reach + 1e-300) + 1) * (N_BINS / 2)
    return np.clip(places, 0, N_BINS - 1).astype(np.int64)
