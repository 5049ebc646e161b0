"""A column's distribution in a few numbers, which parts of the data can add up."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_crossed.arrays import Floats


@dataclass(frozen=True)
class Distribution:
    """Some numbers in summary: their range, and a Gauss rule that has their first moments.

    Such rules merge without the cancellation that sums of powers would suffer.
    """

    nodes: Floats
    counts: Floats
    degree: int
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: Floats, degree: int) -> Self:
        whole = cls(values, np.ones(len(values)), degree, values.min(), values.max())
        return whole._compressed()

    def __add__(self, other: Self) -> Self:
        nodes = np.append(self.nodes, other.nodes)
        counts = np.append(self.counts, other.counts)
        ends = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return type(self)(nodes, counts, self.degree, *ends)._compressed()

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
        return type(self)(self.lowest + nodes, counts, self.degree, self.lowest, self.highest)
