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
    """Those of [X y] and of the groups' columns, and Σ log w."""

    fixed: Triangle
    random: Triangle
    log_weights: float


@dataclass(frozen=True)
class RawColumns:
    """Before whitening. A record's values are its variables, y less the offset, and √w if any.

    Attributes
    ----------
    order
        The formula's number for each of the solver's groups.
    """

    inputs: Inputs
    matrices: Matrices
    order: Sequence[int]

    @property
    def is_weighted(self) -> bool:
        return self.inputs.weights is not None

    @property
    def n_values(self) -> int:
        return self.matrices.width + 1 + self.is_weighted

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
            values = matrices.values(scope, spare=1 + self.is_weighted)
            values[:, matrices.width] = matrices.response(scope) - matrices.offset(scope)
            if records.weights is not None:
                values[:, -1] = np.sqrt(records.weights)
            yield [records.groups[k] for k in self.order], values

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
        if not self.has_z:
            ones = np.full((1, 1 + len(self.order)), np.sqrt(len(coded.values)))
            return Triangles(fixed, Triangle(ones), 0.0)
        log_weights = 2 * float(np.log(coded.values[:, -1]).sum()) if self.is_weighted else 0.0
        return Triangles(fixed, Triangle.of_parts(map(self.random, chunks)), log_weights)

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
        What whitens [X y], and each group's columns term by term.
    """

    raw: RawColumns
    fixed: Whitening
    random: list[Floats]

    @classmethod
    def of(cls, raw: RawColumns, triangles: Triangles, n: int) -> "WhiteColumns":
        fixed = triangles.fixed.whitening(slice(None), n)
        if len(raw.matrices.fixed.names) not in fixed.kept:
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
