"""The bias of the three forms of `mover_cells`, and their errors, by random probes.

A form θ = yᵀBy has the bias Σ B_cc Var(y_c). With P the cell's leverage and M = 1 − P, the product
v = ye / M is unbiased for Var(y), and e² / M is a steadier estimate for the errors.

Write x for a cell's column as an indicator less its row's mean, S = Σ nxxᵀ, and d for the columns'
numbers of records. A row's own effect has the exact leverage n / (the row's n), so only the
columns' part takes probes:

- Fit k columns of Gaussian noise over √n, less the rows' means. If p and q are a cell's sums of
  squares of fitted values and residuals, (1 + (k − 2) / k · p / q) / (1 − n / row's n) is unbiased
  for 1 / M, as they are independent.
- For random signs r on the columns, let u = S⁻¹(√d r, centred). Then N B_cc is the mean of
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
from dask_crossed.solvers.kernels.records import Signs, add_to_levels, signs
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
        Σ n e² / M.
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
        counts: Floats,
        words: Ints,
        seed: int,
    ) -> None:
        self._shards, self._projection, self._words, self._seed = shards, projection, words, seed
        self._counts = counts[:, None]
        self.of_noise = self.of_signs = np.empty((len(counts), 0))

    def extend(self, n_noise: int, n_signs: int) -> None:
        """Add probes up to these numbers."""
        salts, size = self._salts(0, n_noise)[self.of_noise.shape[1] :], len(self._counts)
        noise = self._shards.total("noise", partial(_noise_sums, salts, size))
        spread: Floats = np.sqrt(self._counts) * self._signs(n_signs)[:, self.of_signs.shape[1] :]
        spread -= self._counts * spread.sum(axis=0) / self._counts.sum()
        solve = partial(self._projection.solve, tolerance=partial(np.multiply, _ACCURACY))
        self.of_noise = np.hstack([self.of_noise, solve(noise)])
        self.of_signs = np.hstack([self.of_signs, solve(spread)])

    def measure(self, effects: Floats, slopes: Floats) -> MoverSums:
        """One pass, given b; and S⁻¹ times the columns' sums of ny, and times db."""
        measure = _Measure(
            salts=self._salts(0, self.of_noise.shape[1]),
            of_noise=self.of_noise,
            of_signs=self.of_signs,
            signs=self._signs(self.of_signs.shape[1]),
            counts=self._counts[:, 0],
            effects=effects,
            slopes=slopes,
        )
        return self._shards.total("leave-out", measure)

    def leading_eigenvalue(self) -> float:
        """About the largest of N B, for Var(b) with noise of variance 1 / n. It errs upwards."""
        centred = self.of_signs - (self._counts * self.of_signs).sum(axis=0) / self._counts.sum()
        products = centred.T @ (self._counts * centred)
        # Two probes' product has the mean square Σ λ⁴.
        return float(np.mean(products[np.triu_indices(len(products), 1)] ** 2) ** 0.25)

    def _salts(self, kind: int, count: int) -> Ints:
        """More of them keep the first ones."""
        return np.random.default_rng([self._seed, kind]).integers(2**63, size=count)

    def _signs(self, count: int) -> Signs:
        return signs(self._words, self._salts(1, count))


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

    salts: Ints
    of_noise: Floats
    of_signs: Floats
    signs: Signs
    counts: Floats
    effects: Floats
    slopes: Floats

    def __call__(self, shard: MoverShard) -> MoverSums:
        widest = max(self.of_noise.shape[1], self.of_signs.shape[1])
        total: MoverSums = add_up(list(map(self._of_chunk, shard.cells(2 * widest))))
        return total

    def _of_chunk(self, chunk: MoverChunk) -> MoverSums:
        n, y, e, k = chunk.n, chunk.y, chunk.e, len(self.salts)
        fitted = chunk.fitted(self.of_noise)
        left = _noise(chunk, self.salts) - fitted
        fitted, left = np.square(fitted, out=fitted), np.square(left, out=left)
        p, q = np.einsum("ck->c", fitted), np.einsum("ck->c", left)
        beyond_row = 1 - n / chunk.sizes[chunk.rows]
        inverse = (1 + (k - 2) / k * p / q) / beyond_row  # 1 / M

        through = chunk.fitted(self.of_signs)
        by_form = [through * self.signs.take(chunk.columns, axis=0), through * through]
        scales = n**2 * np.array([self.counts[chunk.columns] ** -0.5, np.ones(len(n))])
        by_signs = [(y * e * inverse * scale) @ x for scale, x in zip(scales, by_form, strict=True)]
        # What multiplies ye / M in each form's bias. The first has −nye besides.
        means = np.array([np.einsum("ck->c", x) / x.shape[1] for x in by_form])
        diagonals = np.vstack([n - n**2 / self.counts.sum(), scales * means])
        pulls = diagonals * (y * e / beyond_row * (k - 2) / k / q)

        of_sums, of_effects = chunk.fitted(self.slopes).T
        slopes = n * np.array([2 * (y - e), self.effects[chunk.columns] + of_sums, 2 * of_effects])
        variances = e * e * inverse
        squares = np.bincount(chunk.rows, chunk.within + n * y * e * inverse, len(chunk.sizes))
        return MoverSums(
            bias=diagonals @ (y * e * inverse) - [n @ (y * e), 0, 0],
            by_leverage=pulls @ fitted - (pulls * (p / q)) @ left,
            by_signs=np.array([np.zeros(through.shape[1]), *by_signs]),
            covariance=(slopes * variances) @ slopes.T,
            noise=NoiseSums.of(squares.astype(float), chunk.sizes),
            variances=float(n @ variances),
        )
