"""A formula's columns as the solver wants them: weighted, whitened, the largest group first."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, slices
from dask_crossed.errors import CrossedError
from dask_crossed.formula.matrix import INTERCEPT, Columns, Matrices
from dask_crossed.levels.index import Keys
from dask_crossed.levels.tally import Tally
from dask_crossed.mixed.records.coding import CodedShard
from dask_crossed.mixed.records.identification import GroupNames
from dask_crossed.mixed.records.inputs import Inputs
from dask_crossed.mixed.records.whitening import Triangle, Whitening
from dask_crossed.mixed.solvers.shard import CHUNK_NUMBERS
from dask_crossed.sources.batches import Batch


class Triangles(NamedTuple):
    """Those of [X y] and of the groups' columns; Σ log w; how many shards have a y but 0 and 1."""

    fixed: Triangle
    random: Triangle
    log_weights: float
    n_not_binary: int


@dataclass(frozen=True)
class RawColumns:
    """Before whitening. A record's values are its variables, and then what its model needs.

    For a linear model that is y less the offset, and √w if there are weights. For a generalised one
    it is the offset, y and the weight; its columns are not weighted, and end in the offset.

    Attributes
    ----------
    order
        The formula's number for each of the solver's groups.
    """

    inputs: Inputs
    matrices: Matrices
    order: Sequence[int]

    @property
    def is_linear(self) -> bool:
        return self.inputs.observe is None

    @property
    def is_weighted(self) -> bool:
        return self.is_linear and self.inputs.weights is not None

    @property
    def n_values(self) -> int:
        return self.matrices.width + (1 + self.is_weighted if self.is_linear else 3)

    @cached_property
    def terms(self) -> list[list[Columns]]:
        return [self.matrices.random[k] for k in self.order]

    @property
    def places(self) -> list[int]:
        """The solver's number for each of the formula's groups."""
        return [self.order.index(k) for k in range(len(self.order))]

    @property
    def names(self) -> list[GroupNames]:
        groups = self.inputs.formula.groups
        return [
            GroupNames(groups[k].name, [name for term in terms for name in term.names])
            for k, terms in zip(self.order, self.terms, strict=True)
        ]

    @property
    def term_widths(self) -> list[list[int]]:
        return [[len(term.names) for term in terms] for terms in self.terms]

    @property
    def widths(self) -> list[int]:
        return list(map(sum, self.term_widths))

    @property
    def has_z(self) -> bool:
        only_intercepts = all([t.names for t in terms] == [(INTERCEPT,)] for terms in self.terms)
        return self.is_weighted or not only_intercepts

    def read(self, batches: Iterable[Batch], tally: Tally) -> Iterator[tuple[list[Keys], Floats]]:
        matrices = self.matrices
        for records in self.inputs.read(batches, tally):
            scope = matrices.scope(records.columns, records.size)
            values = matrices.values(scope, spare=self.n_values - matrices.width)
            given, offset = matrices.response(scope), matrices.offset(scope)
            if observe := self.inputs.observe:
                name = str(matrices.formula.response)
                values[:, -2], values[:, -1] = observe(name, given, records.weights)
                values[:, -3] = offset
            else:
                values[:, matrices.width] = given[:, 0] - offset
                if records.weights is not None:
                    values[:, -1] = np.sqrt(records.weights)
            yield [records.groups[k] for k in self.order], values

    def observations(self, values: Floats) -> tuple[Floats, Floats]:
        """A generalised model's y and weights."""
        return values[:, -2].copy(), values[:, -1].copy()

    def fixed(self, values: Floats) -> Floats:
        """[1 X y]."""
        out = np.empty((len(self.matrices.fixed.names) + 2, len(values))).T
        out[:, 0], out[:, -1] = 1, values[:, self.matrices.width]
        self.matrices.fixed.fill(out[:, 1:], values)
        return self._weighted(out, values)

    def random(self, values: Floats) -> Floats:
        """[1 Z], with each group's terms side by side."""
        out = np.ones((1 + sum(self.widths), len(values))).T
        for term, place in zip(chain(*self.terms), slices(chain(*self.term_widths)), strict=True):
            term.fill(out[:, 1:][:, place], values)
        return self._weighted(out, values)

    def triangles(self, coded: CodedShard) -> Triangles:
        step = max(CHUNK_NUMBERS // (len(self.matrices.fixed.names) + 2), 4000)
        chunks = [coded.values[i : i + step] for i in range(0, len(coded.values) or 1, step)]
        fixed = Triangle.of_parts(map(self.fixed, chunks))
        responses = (chunk[:, self.matrices.width] for chunk in chunks)
        not_binary = int(any(((y != 0) & (y != 1)).any() for y in responses))
        if not self.has_z:
            ones = np.full((1, 1 + len(self.order)), np.sqrt(len(coded.values)))
            return Triangles(fixed, Triangle(ones), 0.0, not_binary)
        log_weights = 2 * float(np.log(coded.values[:, -1]).sum()) if self.is_weighted else 0.0
        return Triangles(
            fixed, Triangle.of_parts(map(self.random, chunks)), log_weights, not_binary
        )

    def _weighted(self, columns: Floats, values: Floats) -> Floats:
        if self.is_weighted:
            columns *= values[:, -1:]
        return columns


@dataclass(frozen=True)
class WhiteColumns:
    """The `ModelColumns` of a formula.

    Attributes
    ----------
    fixed, random
        What whitens [X y], or for a generalised model X alone; and each group's columns, term by
        term.
    """

    raw: RawColumns
    fixed: Whitening
    random: list[Floats]

    @classmethod
    def of(cls, raw: RawColumns, triangles: Triangles, n: int) -> "WhiteColumns":
        fixed = triangles.fixed.whitening(slice(None if raw.is_linear else -1), n)
        if not raw.is_linear:
            fixed = fixed._replace(matrix=np.pad(fixed.matrix, ((0, 1), (0, 0))))
        elif len(raw.matrices.fixed.names) not in fixed.kept:
            raise CrossedError(
                f"The fixed terms fit {raw.matrices.formula.response} exactly, or it is constant, "
                "so there is no variation to split. Leave out the terms that copy the response."
            )
        places = iter(slices(chain(*raw.term_widths)))
        random = []
        for (group, _), terms in zip(raw.names, raw.terms, strict=True):
            blocks = [triangles.random.whitening(next(places), n) for _ in terms]
            for term, block in zip(terms, blocks, strict=True):
                if lost := [name for j, name in enumerate(term.names) if j not in block.kept]:
                    raise CrossedError(
                        f"The slope of {lost[0]} in {group} cannot be identified: that column is "
                        "0, constant, or a combination of the term's others. Leave it out of the "
                        "random term."
                    )
            random.append(block_diag(*(block.matrix for block in blocks)))
        return cls(raw, fixed, random)

    @property
    def width(self) -> int:
        return len(self.fixed.kept)

    @property
    def widths(self) -> list[int]:
        return self.raw.widths

    @property
    def has_z(self) -> bool:
        return self.raw.has_z

    def y(self, values: Floats) -> Floats:
        return self.raw.fixed(values)[:, 1:] @ self.fixed.matrix

    def z(self, values: Floats) -> Floats:
        z: Floats = self.raw.random(values)[:, 1:] @ block_diag(*self.random)
        return z

    def fixed_part(self, values: Floats, coefficients: Floats) -> Floats:
        """A generalised model's Xβ plus its offset."""
        weights = self.fixed.matrix @ coefficients
        weights[-1] = 1
        part: Floats = self.raw.fixed(values)[:, 1:] @ weights
        return part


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

    def y(self, values: Floats) -> Floats:
        out = np.empty((len(values), self.width))
        np.multiply(self.given.y(values), values[:, -1:], out=out[:, : self.given.width])
        out[:, self.given.width :] = values[:, self._responses]
        return out

    def z(self, values: Floats) -> Floats:
        if not self.given.has_z:
            return np.repeat(values[:, -1:], len(self.widths), axis=1)
        return self.given.z(values) * values[:, -1:]

    def scores(self, values: Floats) -> Floats:
        return values[:, self._responses.stop : -1]
