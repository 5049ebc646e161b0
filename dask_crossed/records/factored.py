"""Fixed columns that are mostly the indicators of one factor, such as a day or a country.

Given a record's level c of that factor, its row of [1 X y] is a linear function of a few *narrow*
columns. The *local* ones are the constant and whatever the factor multiplies, and the *shared* ones
are all the rest:

    row = local · E_c + shared · F

So a row of the whitened columns takes a few multiples of stored rows, where the dense product would
take one for every column. That holds for any contrasts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Self

import numpy as np

from dask_crossed.arrays import Codes, Floats, frozen
from dask_crossed.records.whitening import Triangle
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records

if TYPE_CHECKING:  # `fit` imports this module for `blup`, and should not load formulaic with it
    from dask_crossed.formula.matrix import Factoring


@dataclass(frozen=True)
class DenseRows:
    """A `RowMaker` of the weighted [1 X y] times a matrix."""

    narrow: Callable[[Floats], Floats]
    matrix: Floats

    def __call__(self, values: Floats) -> Floats:
        return self.narrow(values) @ self.matrix

    def times(self, matrix: Floats) -> Self:
        return replace(self, matrix=self.matrix @ matrix)

    @property
    def n_sums(self) -> int:
        return int(self.matrix.shape[1])

    def add_sums(self, values: Floats, rows: Floats, other: Floats, out: Floats) -> None:
        out += rows.T @ other

    def products(self, sums: Floats) -> Floats:
        return sums


@dataclass(frozen=True)
class FactoredRows:
    """As `DenseRows`, by way of the narrow columns: [1 local shared y], weighted.

    Attributes
    ----------
    place
        Which of a record's values is its level.
    by_level, shared
        (levels, local, columns) and (shared, columns): the E_c and F.
    centre
        What is taken off the narrow columns first, times the constant.
    """

    narrow: Callable[[Floats], Floats]
    place: int
    by_level: Floats
    shared: Floats
    centre: Floats

    @classmethod
    def of(cls, narrow: Callable[[Floats], Floats], factoring: "Factoring") -> Self:
        """For [1 X y] itself."""
        by_level = np.pad(factoring.by_level, ((0, 0), (1, 0), (1, 1)))
        shared = np.pad(factoring.shared, ((0, 1), (1, 1)))
        by_level[:, 0, 0] = shared[-1, -1] = 1
        centre = np.zeros(by_level.shape[1] + len(shared))
        return cls(narrow, factoring.place, by_level, shared, centre)

    def __call__(self, values: Floats) -> Floats:
        codes, local, shared = self._split(values)
        rows: Floats = shared @ self.shared
        take_from_records(codes, -local, self.by_level.reshape(-1, rows.shape[1]), rows)
        return rows

    def times(self, matrix: Floats) -> Self:
        by_level = np.tensordot(self.by_level, matrix, 1)
        return replace(self, by_level=by_level, shared=self.shared @ matrix)

    def centred(self, centre: Floats) -> Self:
        """The same rows. Sums of centred columns keep the digits of timestamps."""
        n_local, by_level = self.by_level.shape[1], self.by_level.copy()
        centre = np.append(0, centre[1:])
        by_level[:, 0] += centre[:n_local] @ self.by_level + centre[n_local:] @ self.shared
        return replace(self, by_level=by_level, centre=centre)

    @property
    def n_sums(self) -> int:
        return len(self.by_level) * int(self.by_level.shape[1]) + len(self.shared)

    def add_sums(self, values: Floats, rows: Floats, other: Floats, out: Floats) -> None:
        codes, local, shared = self._split(values)
        add_to_levels(codes, local, other, out)
        out[-len(self.shared) :] += shared.T @ other

    def products(self, sums: Floats) -> Floats:
        return np.vstack([*self.by_level, self.shared]).T @ sums

    def triangle(self, values: Floats) -> Triangle:
        """That of the rows, from one for each level's narrow columns."""
        order = np.argsort(values[:, self.place].astype(np.int16), kind="stable")
        n_local = self.by_level.shape[1]
        ends = np.searchsorted(values[order, self.place], np.arange(len(self.by_level) + 1))
        between, within = [], [np.zeros((1, len(self.shared)))]
        for own, (start, stop) in zip(self.by_level, pairwise(ends), strict=True):
            r = Triangle.of_chunks(self.narrow, values, order[start:stop]).r
            between.append(r[:n_local, :n_local] @ own + r[:n_local, n_local:] @ self.shared)
            within.append(r[n_local:, n_local:])
        return Triangle.of(np.vstack([*between, Triangle.of(np.vstack(within)).r @ self.shared]))

    def _split(self, values: Floats) -> tuple[Codes, Floats, Floats]:
        narrow, n_local = self.narrow(values), self.by_level.shape[1]
        narrow -= narrow[:, :1] * self.centre
        codes = frozen(values[:, self.place].astype(np.int32) * np.int32(n_local))
        return codes, np.ascontiguousarray(narrow[:, :n_local]), narrow[:, n_local:]
