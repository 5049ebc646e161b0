"""A formula's columns as the solver wants them: weighted, whitened, the largest group first."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dask_crossed.arrays import Floats, Ints, slices
from dask_crossed.errors import CrossedError
from dask_crossed.formula.matrix import INTERCEPT, Columns, Factoring, Matrices
from dask_crossed.levels.index import Keys
from dask_crossed.levels.tally import Tally
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.factored import DenseRows, FactoredRows
from dask_crossed.records.inputs import Inputs
from dask_crossed.records.whitening import Triangle, Whitening
from dask_crossed.sources.batches import Batch

# The last of a generalised model's values.
_OFFSET, _Y, _WEIGHT = -3, -2, -1


class GroupNames(NamedTuple):
    """What a group is called, and each of its effects."""

    group: str
    effects: Sequence[str]


class Triangles(NamedTuple):
    """What whitening needs of the records. Those of several shards are added.

    Attributes
    ----------
    fixed, random
        The triangles of [1 X y], and of the constant and the groups' columns.
    totals, log_weights
        The weighted sums of the narrow columns, and Σ log w.
    n_not_binary
        How many shards have a response other than 0 and 1.
    n_records, sums
        How many records there are, and the sums of their variables' values.
    """

    fixed: Triangle
    random: Triangle
    totals: Floats
    log_weights: float
    n_not_binary: int
    n_records: float
    sums: Floats


@dataclass(frozen=True)
class RawColumns:
    """Before whitening. A record's values are its variables, and then what its model needs.

    For a linear model that is y less the offset, the words of any clusters, and √w if there are
    weights. For a generalised one it is the offset, y and the weight; its columns are not weighted,
    and the offset takes y's place in [1 X y].

    Attributes
    ----------
    order
        The formula's number for each of the solver's groups.
    is_counted
        Whether a generalised model's columns are weighted after all, by the rows' counts.
    """

    inputs: Inputs
    matrices: Matrices
    order: Sequence[int]
    is_counted: bool = False

    @property
    def is_linear(self) -> bool:
        return self.inputs.observe is None

    @property
    def is_weighted(self) -> bool:
        return self.is_linear and self.inputs.weights is not None

    @property
    def n_values(self) -> int:
        of_linear = 1 + len(self.inputs.clusters) + self.is_weighted
        return self.matrices.width + (of_linear if self.is_linear else 3)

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
                values[:, _Y], values[:, _WEIGHT] = observe(name, given, records.weights)
                values[:, _OFFSET] = offset
            else:
                values[:, matrices.width] = given[:, 0] - offset
                for j, keys in enumerate(self.inputs.cluster_keys(records)):
                    self.cluster_words(values, j)[:] = keys.record_words()
                if records.weights is not None:
                    values[:, -1] = np.sqrt(records.weights)
            yield [records.groups[k] for k in self.order], values

    def cluster_words(self, values: Floats, j: int) -> Ints:
        """Those of the j-th of `Inputs.clusters`, which travel as the bits of a value."""
        return values[:, self.matrices.width + 1 + j].view(np.int64)

    def observations(self, values: Floats) -> tuple[Floats, Floats]:
        """A generalised model's y and weights."""
        return values[:, _Y].copy(), values[:, _WEIGHT].copy()

    def prior_weights(self, values: Floats) -> Floats:
        """A generalised model's."""
        return values[:, _WEIGHT]

    def offsets(self, values: Floats) -> Floats:
        """A generalised model's."""
        return values[:, _OFFSET]

    @cached_property
    def _factoring(self) -> Factoring | None:
        return self.matrices.fixed.factoring()

    def narrow(self, values: Floats) -> Floats:
        """[1 X y], or if X can be factored, with its narrow columns in its place."""
        columns = self._factoring.narrow if self._factoring else self.matrices.fixed
        out = np.empty((len(columns.names) + 2, len(values))).T
        out[:, 0], out[:, -1] = 1, values[:, self.matrices.width]
        columns.fill(out[:, 1:], values)
        return self._weighted(out, values)

    def rows(self, matrix: Floats, centre: Floats) -> DenseRows | FactoredRows:
        """What makes [X y] times the matrix. `centre` is the narrow columns' mean."""
        matrix = np.pad(matrix, ((1, 0), (0, 0)))
        if not self._factoring:
            return DenseRows(self.narrow, matrix)
        return FactoredRows.of(self.narrow, self._factoring).centred(centre).times(matrix)

    def random(self, values: Floats) -> Floats:
        """[1 Z], with each group's terms side by side."""
        out = np.ones((1 + sum(self.widths), len(values))).T
        for term, place in zip(chain(*self.terms), slices(chain(*self.term_widths)), strict=True):
            term.fill(out[:, 1:][:, place], values)
        return self._weighted(out, values)

    def triangles(self, coded: CodedShard) -> Triangles:
        values, y = coded.values, coded.values[:, self.matrices.width]
        narrow = Triangle.of_chunks(self.narrow, values)
        fixed, random = narrow, Triangle(np.full((1, 1 + len(self.order)), np.sqrt(len(values))))
        if self._factoring:
            fixed = FactoredRows.of(self.narrow, self._factoring).triangle(values)
        counts = self.prior_weights(values) if self.is_counted else np.ones(len(values))
        return Triangles(
            fixed=fixed,
            random=Triangle.of_chunks(self.random, values) if self.has_z else random,
            totals=narrow.r[:1, 0] @ narrow.r[:1],
            log_weights=2 * float(np.log(values[:, -1]).sum()) if self.is_weighted else 0.0,
            n_not_binary=int(any(((some != 0) & (some != 1)).any() for some in (y[:100], y))),
            n_records=float(counts.sum()),
            sums=counts @ values[:, : self.matrices.width],
        )

    def _weighted(self, columns: Floats, values: Floats) -> Floats:
        if self.is_weighted:
            columns *= values[:, -1:]
        elif self.is_counted:
            columns *= np.sqrt(self.prior_weights(values))[:, None]
        return columns


@dataclass(frozen=True)
class WhiteColumns:
    """The `ModelColumns` of a formula.

    Attributes
    ----------
    fixed, random
        What whitens [X y], or for a generalised model X alone; and each group's columns, term by
        term.
    y
        Makes those first columns.
    """

    raw: RawColumns
    fixed: Whitening
    random: list[Floats]
    y: DenseRows | FactoredRows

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
        centre = triangles.totals / triangles.totals[0]
        return cls(raw, fixed, random, raw.rows(fixed.matrix, centre))

    @property
    def width(self) -> int:
        return len(self.fixed.kept)

    @property
    def widths(self) -> list[int]:
        return self.raw.widths

    @property
    def has_z(self) -> bool:
        return self.raw.has_z

    def coordinates(self, triangles: Triangles, n: int) -> Floats:
        """What turns the whitened columns into the centred [X y], if they span a constant."""
        centred = triangles.fixed.r[1:, 1:].copy()
        if INTERCEPT in self.raw.matrices.fixed.names[:1]:
            centred[:, 0] = 0  # its rounding would be multiplied by the columns' means
        return np.asarray((centred @ self.fixed.matrix).T @ centred / n)

    def z(self, values: Floats) -> Floats:
        return np.asarray(self.raw.random(values)[:, 1:] @ block_diag(*self.random))
