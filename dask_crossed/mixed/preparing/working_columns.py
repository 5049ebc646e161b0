"""The columns of the weighted linear model that stands in for a generalised one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.records.columns import WhiteColumns
from dask_crossed.records.factored import DenseRows, FactoredRows
from dask_crossed.solvers.kernels.records import scaled_beside


@dataclass(frozen=True)
class WorkingColumns:
    """The `ModelColumns` of a generalised model's working model, whose Y may have two responses.

    A record's values are its variables, its working responses times √w, its scores for the family's
    parameters, its prior weight, and √w.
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
        return self.given.raw.matrices.width + self.n_responses + self.n_scores + 2

    @property
    def _responses(self) -> slice:
        start = self.given.raw.matrices.width
        return slice(start, start + self.n_responses)

    def values(
        self, given: Floats, *, weights: Floats, responses: Sequence[Floats], scores: Floats
    ) -> Floats:
        """From the records' given values. Here `responses` are times the weights."""
        out = np.empty((self.n_values, len(given))).T
        out[:, : self._responses.start] = given[:, : self._responses.start]
        out[:, -1] = roots = np.sqrt(weights)
        for j, response in enumerate(responses, self._responses.start):
            out[:, j] = response / roots
        out[:, self._responses.stop : -2] = scores
        out[:, -2] = self.given.raw.prior_weights(given)
        return out

    @cached_property
    def y(self) -> "_WorkingRows":
        return _WorkingRows(self.given.y, self._responses)

    def z(self, values: Floats) -> Floats:
        if not self.given.has_z:
            return np.column_stack([values[:, -1]] * len(self.widths))
        return self.given.z(values) * values[:, -1:]

    def weights(self, values: Floats) -> Floats:
        return values[:, -1] ** 2

    def scores(self, values: Floats) -> Floats:
        return values[:, self._responses.stop : -2]

    def prior_weights(self, values: Floats) -> Floats:
        return values[:, -2]


@dataclass(frozen=True)
class _WorkingRows:
    """A `RowMaker` of √w X beside the responses; or, once combined, plus a `mix` of them."""

    fixed: DenseRows | FactoredRows
    responses: slice
    mix: Floats | None = None

    def __call__(self, values: Floats) -> Floats:
        x, responses = self.fixed(values), values[:, self.responses]
        if self.mix is not None:
            return np.asarray(x * values[:, -1:] + responses @ self.mix)
        return scaled_beside(x, values[:, -1].copy(), np.ascontiguousarray(responses))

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
