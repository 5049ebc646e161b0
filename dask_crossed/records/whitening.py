"""Columns made orthonormal by a QR factor that can be merged.

That finds aliased columns, and keeps the digits of timestamps and of a mean of 10⁹.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Floats, Ints
from dask_crossed.solvers.shard import CHUNK_NUMBERS

# A column is aliased if the earlier ones leave less than this share of its standard deviation,
# as in lme4,
_ALIASED = 1e-7
# or less than this share of the numbers that cancelled, which is rounding.
_ROUNDING = 1e-13
_MIN_CHUNK = 4000


class Whitening(NamedTuple):
    """`matrix` turns the columns into uncorrelated ones with a mean square of 1.

    It has a column for each one that is `kept`, and is triangular on their rows.
    """

    matrix: Floats
    kept: list[int]

    def log_scales(self) -> Floats:
        """The logarithm of what the earlier columns leave of each, in root mean square."""
        return -np.log(np.diag(self.matrix[self.kept]))


@dataclass(frozen=True)
class Triangle:
    """The R of a QR factorisation of some weighted columns, the first of which is the constant."""

    r: Floats

    @classmethod
    def of(cls, columns: Floats) -> Self:
        return cls(np.asarray(np.linalg.qr(columns, mode="r")))

    @classmethod
    def of_chunks(
        cls, columns: Callable[[Floats], Floats], values: Floats, records: Ints | None = None
    ) -> Self:
        """Of the columns that these values make, or some records of them, a chunk at a time."""
        step = max(CHUNK_NUMBERS // columns(values[:0]).shape[1], _MIN_CHUNK)
        starts = range(0, len(values if records is None else records) or 1, step)
        chunks = (slice(i, i + step) if records is None else records[i : i + step] for i in starts)
        return reduce(add, (cls.of(columns(values[chunk])) for chunk in chunks))

    def __add__(self, other: Self) -> Self:
        return self.of(np.vstack([self.r, other.r]))

    def whitening(self, columns: slice, n: int, before: Self | None = None) -> Whitening:
        """For these columns, by Gram and Schmidt's process, over `n` records.

        If they are residuals, what is left of each is judged against the column `before` that.
        """
        given, whole = (t.r[:, 1:][:, columns] / np.sqrt(n) for t in (self, before or self))
        sizes, deviations = np.linalg.norm(whole, axis=0), np.linalg.norm(whole[1:], axis=0)
        basis, matrix = np.zeros(given.T.shape), np.zeros((len(sizes), len(sizes)))
        kept: list[int] = []
        for j, column in enumerate(given.T):
            k, weights = len(kept), np.eye(1, len(sizes), j)[0]
            for _ in range(2):  # the second round removes the rounding of the first
                overlaps = basis[:k] @ column
                column = column - overlaps @ basis[:k]
                weights = weights - overlaps @ matrix[:k]
            left = np.linalg.norm(column)
            if left > _ALIASED * deviations[j] + _ROUNDING * (abs(weights) @ sizes):
                basis[k], matrix[k] = column / left, weights / left
                kept.append(j)
        return Whitening(np.ascontiguousarray(matrix[: len(kept)].T), kept)
