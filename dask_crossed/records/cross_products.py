"""From coded records to the equations: the sums that no pass of a solver need form again.

The cross-products depend on the weights and the response. The structure, which is how the groups
nest, does not, so reweighting leaves it alone.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import permutations
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints
from dask_crossed.engine.resident import Resident
from dask_crossed.records.coding import CodedShard, CodedShards
from dask_crossed.records.nesting import Parents
from dask_crossed.solvers.blocks import EffectsLayout, flat
from dask_crossed.solvers.equations import CrossProducts, Equations
from dask_crossed.solvers.kernels.records import add_to_levels
from dask_crossed.solvers.shard import Shard

# For each inner group and an outer one that it is nested in, the inner levels' parents. The
# absorbed group, whose levels stay in the shards, has None. Groups are numbered as in `Equations`.
Nested: TypeAlias = dict[tuple[int, int], Codes | None]


class RowMaker(Protocol):
    """Makes rows of Y of the records' values."""

    def __call__(self, values: Floats) -> Floats:
        """(records, columns)."""

    def times(self, matrix: Floats) -> "RowMaker":
        """The one for Y times this matrix."""

    @property
    def n_sums(self) -> int:
        """How many rows `add_sums` needs."""

    def add_sums(self, values: Floats, rows: Floats, other: Floats, out: Floats) -> None:
        """For the `rows` of these values, add sums of which `products` makes rowsᵀ other."""

    def products(self, sums: Floats) -> Floats:
        """From the total of those sums."""


class ModelColumns(Protocol):
    """Makes a model's weighted columns of the records' values."""

    @property
    def width(self) -> int:
        """How many columns Y has."""

    @property
    def widths(self) -> Sequence[int]:
        """How many each group has, the absorbed one first."""

    @property
    def has_z(self) -> bool:
        """False if the groups' columns are all just 1."""

    @property
    def y(self) -> RowMaker:
        """Y."""

    def z(self, values: Floats) -> Floats:
        """The groups' columns side by side."""


class Structure(NamedTuple):
    """How the groups lie to each other. Those of several shards are added.

    Attributes
    ----------
    n_crossing
        For each group in B, how many records differ in it from the first of their absorbed level.
    parents
        For each ordered pair of groups in B.
    cell_pairs
        How many pairs of cells the absorbed levels have at most, which is the direct solver's work.
    """

    n_crossing: Ints
    parents: list[Parents]
    cell_pairs: float

    @classmethod
    def of(cls, coded: CodedShard, layout: EffectsLayout, width: int) -> Self:
        sizes = np.diff(coded.starts)
        firsts = np.repeat(coded.codes[coded.starts[:-1]], sizes, axis=0)
        levels = [layout.levels(c, k) for k, c in enumerate(coded.codes.T)]
        shapes = zip(layout.counts, layout.widths, strict=True)
        cells = sum(np.minimum(sizes, count) * d for count, d in shapes)
        return cls(
            n_crossing=(coded.codes != firsts).sum(axis=0),
            parents=[
                Parents.of(levels[j], levels[k], layout.counts[j])
                for j, k in permutations(range(len(layout)), 2)
            ],
            cell_pairs=float(np.sum(cells**2.0)) * width,
        )

    @property
    def nested(self) -> Nested:
        others = range(1, len(self.n_crossing) + 1)
        nested: Nested = {(0, k): None for k in others if not self.n_crossing[k - 1]}
        for pair, parents in zip(permutations(others, 2), self.parents, strict=True):
            if parents.codes is not None:
                nested[pair] = parents.codes
        return nested


def prepare(coded: CodedShards, columns: ModelColumns) -> tuple[Equations, Structure]:
    """One pass over the coded records, which stay as they are."""
    function = partial(_prepare, coded.layout, columns)
    kept, (sums, structure) = coded.derive("sums", function, shard_bytes(coded, columns))
    equations = sums.equations(coded, Resident(coded.runner, kept), n_fixed=columns.width - 1)
    return equations, structure


def shard_bytes(coded: CodedShards, columns: ModelColumns) -> int:
    """The size of all the solver's shards."""
    d = columns.widths[0]
    for_records = coded.n * (4 * len(coded.layout) + 8 * columns.has_z * sum(columns.widths))
    return for_records + 8 * coded.n_absorbed * (1 + d * (d + columns.width))


def _prepare(
    layout: EffectsLayout, columns: ModelColumns, coded: CodedShard
) -> tuple[Shard, tuple["BandedProducts", Structure]]:
    shard, sums = weighted_shard(layout, columns, coded, coded.pieces())
    return shard, (sums, Structure.of(coded, layout, columns.widths[0]))


class BandedProducts(NamedTuple):
    """A shard's part of the `CrossProducts`, with the Gram matrices in one array."""

    gram: Floats
    sums: Floats
    grams: Floats

    def equations(
        self,
        coded: CodedShards,
        shards: Resident[Shard],
        n_fixed: int,
        is_scale_known: bool = False,
    ) -> Equations:
        """Once those of all the shards have been added up."""
        return Equations(
            shards=shards,
            products=CrossProducts(self.gram, self.sums, coded.layout.blocks(self.grams)),
            n=coded.n,
            n_absorbed=coded.n_absorbed,
            layout=coded.layout,
            n_fixed=n_fixed,
            is_scale_known=is_scale_known,
        )


def weighted_shard(
    layout: EffectsLayout, columns: ModelColumns, coded: CodedShard, pieces: Iterable[CodedShard]
) -> tuple[Shard, BandedProducts]:
    """All that depends on the weights and the response.

    The `pieces` are the shard's levels in order, with the values that the columns are made of.
    """
    widths, width, n_levels = columns.widths, columns.width, len(coded.labels)
    z = np.empty((len(coded.codes), sum(widths))) if columns.has_z else None
    own_grams, own_sums = (np.zeros((n_levels, widths[0], m)) for m in (widths[0], width))
    gram, sums = np.zeros((columns.y.n_sums, width)), np.zeros((layout.size, width))
    grams = np.zeros((layout.size, max(layout.widths, default=0)))
    first = 0
    for piece in pieces:
        own_z = None
        if z is not None:
            z[coded.starts[first] :][: len(piece.values)] = own_z = columns.z(piece.values)
        for chunk in piece.chunks(widths, width, own_z):
            y = columns.y(values := piece.values[chunk.records])
            columns.y.add_sums(values, y, y, gram)
            for k, (codes, z_k) in enumerate(zip(chunk.codes, chunk.z, strict=True)):
                add_to_levels(codes, z_k, y, sums if k else flat(own_sums[first:][chunk.levels]))
                ones = np.ones((len(y), 1)) if z_k is None else z_k
                add_to_levels(
                    codes, z_k, ones, grams if k else flat(own_grams[first:][chunk.levels])
                )
        first += len(piece.labels)
    shard = Shard(
        starts=coded.starts,
        codes=coded.codes,
        z=z,
        widths=np.array(widths),
        grams=own_grams,
        sums=own_sums,
    )
    return shard, BandedProducts(columns.y.products(gram), sums, grams)
