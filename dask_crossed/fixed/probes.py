"""The bias of the three forms of `mover_cells`, and their errors, by random probes.

A form θ = yᵀAy has the bias Σ A_cc Var(y_c). With P the cell's leverage, v = ye / (1 − P) is
unbiased for Var(y). For the errors, e² / (1 − P) is a steadier estimate.

Write x for a cell's column as an indicator less its row's mean, C = Σ nxxᵀ, and d for the columns'
numbers of records. A row's own effect has the exact leverage n / (the row's n), so only the
columns' part takes probes:

- Fit k columns of Gaussian noise over √n, less the rows' means. If p and q are a cell's sums of
  squares of fitted values and residuals, (1 + (k − 2) / k · p / q) / (1 − n / row's n) is unbiased
  for 1 / (1 − P), as they are independent.
- For random signs r on the columns, let u = C⁻¹(√d r, centred). Then N A_cc is the mean of
  (n xᵀu)² for Var(b), and of n xᵀu · n r / √d for Cov(a + b, b). For Var(a + b) it is nP − n² / N.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, Ints, frozen
from dask_crossed.engine.graph import add_up
from dask_crossed.engine.resident import Resident
from dask_crossed.fixed.kernels.noise import NORMAL_QUANTILES, draws
from dask_crossed.fixed.mover_cells import MoverChunk, MoverShard, NoiseSums
from dask_crossed.solvers.kernels.records import Signs, add_to_levels
from dask_crossed.solvers.kernels.records import signs as random_signs
from dask_crossed.solvers.projection import Projection

# A probe's squared error, as a share of what it explains. That moved no estimate by 0.001 errors.
_ACCURACY = 1e-6


class MoverSums(NamedTuple):
    """The movers' parts, as the stayers' are in `CellSums`.

    Attributes
    ----------
    by_leverage, by_signs
        (forms, probes): how far each probe of either kind moves N times the bias.
    variances
        Σ n e² / (1 − P).
    """

    bias: Floats
    by_leverage: Floats
    by_signs: Floats
    covariance: Floats
    noise: NoiseSums
    variances: float

    def monte_carlo_covariances(self) -> tuple[Floats, Floats]:
        """Those of N times the bias, by the two kinds of probe."""
        k, m = self.by_leverage.shape[1], self.by_signs.shape[1]
        # The factor undoes the linearisation of p / q, exactly for one cell.
        return self.by_leverage @ self.by_leverage.T * k / (k - 2), np.cov(self.by_signs) / m


class ColumnFigures(NamedTuple):
    """Each column's d, its b, the hash of its label, and C⁻¹ times its Σ ny and its db.

    `inflation` is 1 over the mean of 1 − P.
    """

    counts: Floats
    effects: Floats
    words: Ints
    gradients: Floats
    inflation: float


class Probes:
    """The probes so far, as the effects of the columns that they give.

    Attributes
    ----------
    of_noise, of_signs
        (columns, probes): for the leverages, and the u.
    """

    def __init__(
        self,
        shards: Resident[MoverShard],
        projection: Projection,
        columns: ColumnFigures,
        seed: int,
    ) -> None:
        self._shards, self._projection, self._columns, self._seed = (
            shards,
            projection,
            columns,
            seed,
        )
        self._counts = columns.counts[:, None]
        self.of_noise = self.of_signs = np.empty((len(self._counts), 0))

    def extend(self, n_noise: int, n_signs: int) -> None:
        """Add probes up to these numbers."""
        salts, size = self._salts(0, n_noise)[self.of_noise.shape[1] :], len(self._counts)
        noise = self._shards.total("noise", partial(_noise_sums, salts, size))
        spread: Floats = np.sqrt(self._counts) * self._signs(n_signs)[:, self.of_signs.shape[1] :]
        spread -= self._counts * spread.sum(axis=0) / self._counts.sum()
        solve = partial(self._projection.solve, tolerance=partial(np.multiply, _ACCURACY))
        self.of_noise = np.hstack([self.of_noise, solve(noise)])
        self.of_signs = np.hstack([self.of_signs, solve(spread)])

    def measure(self) -> MoverSums:
        """One pass, with the probes so far."""
        salts, signs = self._salts(0, self.of_noise.shape[1]), self._signs(self.of_signs.shape[1])
        measure = _Measure(self._columns, salts, self.of_noise, signs, self.of_signs)
        return self._shards.total("leave-out", measure)

    def leading_eigenvalue(self) -> float:
        """About the largest of N A, for Var(b) with noise of variance 1 / n. It errs upwards."""
        centred = self.of_signs - (self._counts * self.of_signs).sum(axis=0) / self._counts.sum()
        products = centred.T @ (self._counts * centred)
        # Two probes' product has the mean square Σ λ⁴.
        return float(np.mean(products[np.triu_indices(len(products), 1)] ** 2) ** 0.25)

    def _salts(self, kind: int, count: int) -> Ints:
        """More of them keep the first ones."""
        return np.random.default_rng([self._seed, kind]).integers(2**63, size=count)

    def _signs(self, count: int) -> Signs:
        return random_signs(self._columns.words, self._salts(1, count))


def _noise(chunk: MoverChunk, salts: Ints) -> Floats:
    return chunk.demeaned(
        draws(frozen(chunk.words), frozen(salts), chunk.n**-0.5, frozen(NORMAL_QUANTILES))
    )


def _noise_sums(salts: Ints, size: int, shard: MoverShard) -> Floats:
    sums = np.zeros((size, len(salts)))
    for chunk in shard.cells(len(salts) + 1):
        add_to_levels(chunk.columns, chunk.n[:, None].copy(), _noise(chunk, salts), sums)
    return sums


@dataclass(frozen=True)
class _Measure:
    """The `Probes`, as they travel to the shards."""

    columns: ColumnFigures
    salts: Ints
    of_noise: Floats
    signs: Signs
    of_signs: Floats

    def __call__(self, shard: MoverShard) -> MoverSums:
        widest = max(self.of_noise.shape[1], self.of_signs.shape[1])
        total: MoverSums = add_up(list(map(self._of_chunk, shard.cells(2 * widest))))
        return total

    def _of_chunk(self, chunk: MoverChunk) -> MoverSums:
        n, y, e = chunk.n, chunk.y, chunk.e
        leverages = _Leverages.of(chunk, self.of_noise, self.salts)
        v, steady = y * e * leverages.inflations, e * e * leverages.inflations
        diagonals, by_signs = self._diagonals(chunk, v)

        # Each form's gradient in the cells' y gives its error, by the delta method.
        of_sums, of_effects = chunk.fitted(self.columns.gradients).T
        b = self.columns.effects[chunk.columns]
        gradients = n * np.array([2 * (y - e), b + of_sums, 2 * of_effects])
        # Σ nbe is 0, so its terms would only add to the scatter of the rows' squares.
        of_noise = chunk.within + n * (v - self.columns.inflation * b * e)
        squares = np.bincount(chunk.rows, of_noise, len(chunk.sizes))
        return MoverSums(
            bias=diagonals @ v - [n @ (y * e), 0, 0],
            by_leverage=leverages.moves(diagonals * (y * e)),
            by_signs=by_signs,
            covariance=(gradients * steady) @ gradients.T,
            noise=NoiseSums.of(squares.astype(float), chunk.sizes),
            variances=float(n @ steady),
        )

    def _diagonals(self, chunk: MoverChunk, v: Floats) -> tuple[Floats, Floats]:
        """N A_cc for each form, and Σ N A_cc v by each probe alone.

        The first form's takes no probe: nP is given as n, and its caller takes off n(1 − P)v = nye.
        """
        n, counts = chunk.n, self.columns.counts
        fitted = chunk.fitted(self.of_signs)
        products = [fitted * self.signs.take(chunk.columns, axis=0), fitted * fitted]
        scales = [n**2 / np.sqrt(counts[chunk.columns]), n**2]
        diagonals, by_probe = [n - n**2 / counts.sum()], [np.zeros(fitted.shape[1])]
        for scale, some in zip(scales, products, strict=True):
            diagonals.append(scale * np.einsum("ck->c", some) / some.shape[1])
            by_probe.append((v * scale) @ some)
        return np.array(diagonals), np.array(by_probe)


class _Leverages(NamedTuple):
    """Some cells' estimates of 1 / (1 − P), and how each probe has moved them.

    Attributes
    ----------
    fitted, left
        (cells, probes): the squares that add up to p and to q.
    ratios, rates
        p / q, and the derivative of the estimate in p.
    """

    inflations: Floats
    fitted: Floats
    left: Floats
    ratios: Floats
    rates: Floats

    @classmethod
    def of(cls, chunk: MoverChunk, effects: Floats, salts: Ints) -> "_Leverages":
        fitted = chunk.fitted(effects)
        left = _noise(chunk, salts) - fitted
        fitted, left = np.square(fitted, out=fitted), np.square(left, out=left)
        p, q = np.einsum("ck->c", fitted), np.einsum("ck->c", left)
        beyond_row, k = 1 - chunk.n / chunk.sizes[chunk.rows], len(salts)
        rates = (k - 2) / k / q / beyond_row
        return cls(1 / beyond_row + rates * p, fitted, left, p / q, rates)

    def moves(self, weights: Floats) -> Floats:
        """How far each probe moves these sums of the estimates: p / q moves as dp − dq p / q."""
        weights = weights * self.rates
        return np.asarray(weights @ self.fitted - (weights * self.ratios) @ self.left)
