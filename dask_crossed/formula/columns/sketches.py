"""A column's distribution in a few numbers, which parts of the data can add up."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_crossed.arrays import Floats

MAX_BINS = 100_000


@dataclass(frozen=True)
class Histogram:
    """The distinct numbers, sorted, with their counts.

    If they are too many, the least of those that differ only in their last `n_bits` stands for
    them all. No more bits are given up than must be, so the order of the records plays no part.
    """

    values: Floats
    counts: Floats
    n_bits: int = 0

    @classmethod
    def of(cls, values: Floats) -> Self:
        return cls(np.sort(values + 0.0), np.ones(len(values)))._thinned()  # -0.0 becomes 0.0

    def __add__(self, other: Self) -> Self:
        values = np.append(self.values, other.values)
        order = np.argsort(values, kind="stable")
        counts = np.append(self.counts, other.counts)[order]
        return type(self)(values[order], counts, max(self.n_bits, other.n_bits))._thinned()

    def quantiles(self, shares: Floats, lower: float, upper: float) -> Floats:
        """R's default ones, of the numbers between these ends. NaN if there are none."""
        within = (lower <= self.values) & (self.values <= upper)
        if not within.any():
            return np.full(len(shares), np.nan)
        values, ends = self.values[within], self.counts[within].cumsum()
        ranks = shares * (ends[-1] - 1)
        below, above = (values[ends.searchsorted(f(ranks), "right")] for f in (np.floor, np.ceil))
        return np.asarray(below + ranks % 1 * (above - below))

    def _thinned(self) -> Self:
        words = self.values.view(np.uint64)
        changes, n_bits = words[1:] ^ words[:-1], self.n_bits
        while np.count_nonzero(is_new := changes >= np.uint64(1 << n_bits)) >= MAX_BINS:
            n_bits += 1
        starts = np.flatnonzero(np.append(True, is_new))
        return type(self)(self.values[starts], np.add.reduceat(self.counts, starts), n_bits)


@dataclass(frozen=True)
class Distribution:
    """Some numbers in summary: their range, and a Gauss rule that has their first moments.

    Such rules merge without the cancellation that sums of powers would suffer. There is a
    `histogram` too where quantiles are needed.
    """

    nodes: Floats
    counts: Floats
    degree: int
    lowest: float
    highest: float
    histogram: Histogram | None = None

    @classmethod
    def of(cls, values: Floats, degree: int, with_histogram: bool = False) -> Self:
        histogram = Histogram.of(values) if with_histogram else None
        whole = cls(values, np.ones(len(values)), degree, values.min(), values.max(), histogram)
        return whole._compressed()

    def __add__(self, other: Self) -> Self:
        nodes = np.append(self.nodes, other.nodes)
        counts = np.append(self.counts, other.counts)
        ends = min(self.lowest, other.lowest), max(self.highest, other.highest)
        histogram = self.histogram + other.histogram if self.histogram and other.histogram else None
        return type(self)(nodes, counts, self.degree, *ends, histogram)._compressed()

    def recurrence(self) -> tuple[Floats, Floats]:
        """The a and b of b_k p_(k+1) = (x − a_k) p_k − b_(k−1) p_(k−1), for orthonormal p.

        They end early if there are too few distinct numbers for the degree.
        """
        x, width = self.nodes - self.lowest, self.highest - self.lowest
        before = np.zeros(len(x))
        now = np.sqrt(self.counts / self.counts.sum())
        a, b = [float((x * now * now).sum())], [0.0]
        for _ in range(self.degree):
            following = (x - a[-1]) * now - b[-1] * before
            size = float(np.sqrt((following * following).sum()))
            if size <= 1e-8 * width or not width:
                break
            before, now = now, following / size
            a.append(float((x * now * now).sum()))
            b.append(size)
        return self.lowest + np.array(a), np.array(b[1:])

    def _compressed(self) -> Self:
        a, b = self.recurrence()
        nodes, vectors = a - self.lowest, np.ones((1, 1))
        if len(b):
            nodes, vectors = eigh_tridiagonal(nodes, b)
        counts = self.counts.sum() * np.square(vectors[0])
        return replace(self, nodes=self.lowest + nodes, counts=counts)
