"""The columns of the weighted linear model that stands in for a generalised one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.mixed.records.columns import WhiteColumns
from dask_crossed.mixed.records.factored import DenseRows, FactoredRows


@dataclass(frozen=True)
class WorkingColumns:
    """The `ModelColumns` of a generalised model's working model, whose Y may have two responses.

    A record's values are its variables, its working responses times √w, its scores for the family's
    parameters, and √w.
    """

    given: WhiteColumns
    n_responses: int
    n_scores: int
    has_z: bool = True

    @property
    def width(self) -> int:
        return self.given.width + self.n_responses

    @property
    def widths(self) -> list[int]:
        return self.given.widths

    @property
    def n_values(self) -> int:
        return self.given.raw.matrices.width + self.n_responses + self.n_scores + 1

    @property
    def _responses(self) -> slice:
        start = self.given.raw.matrices.width
        return slice(start, start + self.n_responses)

    def blank(self, values: Floats) -> Floats:
        """With the variables of these given records, and the rest left to `fill`."""
        out, start = np.empty((len(values), self.n_values)), self._responses.start
        out[:, :start] = values[:, :start]
        return out

    def fill(
        self, out: Floats, *, weights: Floats, responses: Sequence[Floats], scores: Floats
    ) -> None:
        """Here `responses` are times the weights."""
        out[:, -1] = roots = np.sqrt(weights)
        for j, response in enumerate(responses, self._responses.start):
            out[:, j] = response / roots
        out[:, self._responses.stop : -1] = scores

    @cached_property
    def y(self) -> "_WorkingRows":
        return _WorkingRows(self.given.y, self._responses)

    def z(self, values: Floats) -> Floats:
        if not self.given.has_z:
            return np.repeat(values[:, -1:], len(self.widths), axis=1)
        return self.given.z(values) * values[:, -1:]

    def scores(self, values: Floats) -> Floats:
        return values[:, self._responses.stop : -1]


@dataclass(frozen=True)
class _WorkingRows:
    """A `RowMaker` of √w X beside the responses; or, once combined, plus a `mix` of them."""

    fixed: DenseRows | FactoredRows
    responses: slice
    mix: Floats | None = None

    def __call__(self, values: Floats) -> Floats:
        x, responses = self.fixed(values), values[:, self.responses]
        x *= values[:, -1:]
        return np.hstack([x, responses]) if self.mix is None else x + responses @ self.mix

    def times(self, matrix: Floats) -> "_WorkingRows":
        of_fixed, mix = np.split(matrix, [self.responses.start - self.responses.stop])
        return _WorkingRows(self.fixed.times(of_fixed), self.responses, mix)

    @property
    def n_sums(self) -> int:
        return self.fixed.n_sums + int(self.responses.stop - self.responses.start)

    def add_sums(self, values: Floats, rows: Floats, other: Floats, out: Floats) -> None:
        if isinstance(self.fixed, DenseRows):
            out += rows.T @ other
        else:
            self.fixed.add_sums(values, rows, other * values[:, -1:], out[: self.fixed.n_sums])
            out[self.fixed.n_sums :] += values[:, self.responses].T @ other

    def products(self, sums: Floats) -> Floats:
        of_fixed, of_responses = np.split(sums, [self.fixed.n_sums])
        return np.vstack([self.fixed.products(of_fixed), of_responses])
