"""The variance that the errors of the other groups' effects bring into each record's fitted value.

An error δ in those effects moves record r of absorbed level i by ε_r = B_r δ − z_rᵀ A_i K_i δ, as
the level's own effects make up for a part of it. Times the record's weight, Var(ε_r) is
what the other groups add to the record's leverage.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dask_crossed.arrays import Codes, Floats, frozen, slices, writable
from dask_crossed.solvers.blocks import flat, times
from dask_crossed.solvers.kernels import cells
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records
from dask_crossed.solvers.shard import CHUNK_NUMBERS, Shard


class Leverages(Protocol):
    """Var(ε_r) for each record of some levels, given each level's A_i."""

    def __call__(self, chunk: Shard, weights: Floats, variances: Floats) -> Floats:
        """The chunk's records start at 0, and its z are not scaled by their weights."""


@dataclass(frozen=True)
class KnownLeverages:
    """For Ω whole; or, with the effects' `positions`, for an Ω of banded blocks on its diagonal."""

    covariance: Floats
    positions: Codes | None = None

    def __call__(self, chunk: Shard, weights: Floats, variances: Floats) -> Floats:
        positions = None if self.positions is None else frozen(self.positions)
        covariance = frozen(np.ascontiguousarray(self.covariance))
        return cells.record_forms(*chunk.sparse, weights, variances, covariance, positions)


@dataclass(frozen=True)
class ProbedLeverages:
    """For Ω = diagonal + mean(left rightᵀ) + border borderᵀ, with those columns side by side.

    The diagonal part is exact, so the probes have only the small rest to estimate.
    """

    diagonal: KnownLeverages
    columns: Floats
    n_probes: int

    def __call__(self, chunk: Shard, weights: Floats, variances: Floats) -> Floats:
        leverages = self.diagonal(chunk, weights, variances)
        step = max(CHUNK_NUMBERS * len(chunk) // (self.columns.shape[1] * len(leverages) + 1), 1)
        for start in range(0, len(chunk), step):
            some = chunk[start : start + step]
            moves = self._moves(some, weights, variances[start : start + step])
            left, right, border = np.split(moves, [self.n_probes, 2 * self.n_probes], axis=1)
            probed = np.einsum("rj,rj->r", left, right) / self.n_probes
            records = slice(some.starts[0], some.starts[-1])
            leverages[records] += probed + np.einsum("rj,rj->r", border, border)
        return leverages

    def _moves(self, chunk: Shard, weights: Floats, variances: Floats) -> Floats:
        """−ε_r for each column as δ."""
        records, widths = slice(chunk.starts[0], chunk.starts[-1]), chunk.widths
        own = np.repeat(np.arange(len(chunk)) * widths[0], np.diff(chunk.starts)).astype(np.int32)
        codes = [frozen(np.ascontiguousarray(c)) for c in (own, *chunk.codes[records].T)]
        z = [None if chunk.z is None else chunk.z[records, at].copy() for at in slices(widths)]
        moves, effects = np.zeros((len(own), self.columns.shape[1])), writable(self.columns)
        for k in range(1, len(widths)):
            take_from_records(codes[k], z[k], effects, moves)
        sums = np.zeros((len(chunk), widths[0], moves.shape[1]))
        add_to_levels(codes[0], z[0], moves * weights[records, None], flat(sums))
        take_from_records(codes[0], z[0], flat(times(variances, sums)), moves)
        return moves
