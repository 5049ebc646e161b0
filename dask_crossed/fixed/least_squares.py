"""The regression on covariates and fixed effects, by Frisch, Waugh and Lovell's theorem.

Every column is projected on the effects, and β is the regression of y's residual on X's. The work
is done in the whitened columns W of [X y], without their constant. M and B are as in
`solvers.projection`.
"""

from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Floats, slices
from dask_crossed.errors import CrossedError
from dask_crossed.fixed import movers
from dask_crossed.fixed.residuals import Residualiser
from dask_crossed.fixed.results.estimates import NULL_ROUNDING
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.fixed.structure import GroupStructure
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.cross_products import RowMaker
from dask_crossed.records.whitening import Triangle
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.solvers.kernels.records import add_to_levels
from dask_crossed.solvers.projection import Projection
from dask_crossed.solvers.shard import Shard

# A column's squared error, over one record's variance. So no sum of effects is off by more than
# 10⁻⁵ of its standard error.
_ACCURACY = 1e-10
# The same over the column's sum of squares, if it is absorbed: well below what counts as aliased.
_FINEST = 1e-18
# With three groups or more, so many random null vectors show what is not identified.
_NULL_VECTORS = 2


class _Sums(NamedTuple):
    """Sums over some records.

    Attributes
    ----------
    squares, net
        The diagonal of WᵀMW, and BᵀMW.
    totals
        BᵀW, and last the levels' weights.
    of_movers
        The weights that the movers give them.
    n_bytes
        The size of the movers' shards.
    """

    squares: Floats
    net: Floats
    totals: Floats
    of_movers: Floats
    n_bytes: int


@dataclass(frozen=True)
class LeastSquares:
    """The solution. Effects are those beyond the absorbed group, which follow from them.

    Attributes
    ----------
    triangle
        That of [1 X y], once the effects are taken from them.
    kept, coefficients
        The columns of X that are not aliased, and their β.
    whitener
        Turns those columns' residuals into uncorrelated ones with a mean square of 1.
    combinations
        Turns W into those columns, and last y − Xβ less its mean, which is `constant`.
    effects
        Those of the combinations. Within each connected set, the last one's have the mean 0 in
        every group but the formula's first.
    null_vectors
        Changes of the effects that change no fitted value, besides a set's constants.
    """

    projection: Projection
    triangle: Triangle
    kept: list[int]
    coefficients: Floats
    whitener: Floats
    combinations: Floats
    constant: float
    effects: Floats
    null_vectors: Floats
    residual_squares: float

    @classmethod
    def of(cls, records: FitRecords, structure: GroupStructure) -> Self:
        """Two passes over the records, besides the solver's."""
        n = records.coded.n
        projection, sums, of_whitened, null_vectors = _project(records)
        coordinates = records.columns.coordinates(records.triangles, n)[1:]
        triangle = _residual_triangle(records, of_whitened, coordinates)
        # The last whitened column is the regression's residual, scaled. Give y the weight 1 in it.
        matrix, (*kept, last) = _whitening(records, triangle)
        residual_size = 1 / matrix[last, -1]
        matrix[:, -1] *= residual_size
        combinations = coordinates @ matrix

        effects = of_whitened @ combinations
        normalise = partial(_normalised, records, structure, sums.totals[:, -1])
        effects[:, -1] = normalise(effects[:, -1], sums.totals[:, :-1] @ combinations[:, -1])
        for vector in null_vectors.T:
            vector[:] = normalise(vector, np.zeros(len(vector)))
        means = records.triangles.fixed.r[0, 1:] / records.triangles.fixed.r[0, 0]
        return cls(
            projection=projection,
            triangle=triangle,
            kept=kept,
            coefficients=-matrix[kept, -1],
            whitener=matrix[kept, :-1],
            combinations=combinations,
            constant=float(means @ matrix[:, -1]),
            effects=effects,
            null_vectors=null_vectors[:, (abs(null_vectors) > NULL_ROUNDING).any(axis=0)],
            residual_squares=n * residual_size**2,
        )

    def rows(self, records: FitRecords, columns: slice, n_zeros: int = 0) -> RowMaker:
        """Makes some of the combinations, and so many columns of zeros."""
        return _rows(records, np.pad(self.combinations[:, columns], ((0, 0), (0, n_zeros))))


def _rows(records: FitRecords, matrix: Floats) -> RowMaker:
    """Makes W times this matrix."""
    return records.columns.y.times(np.pad(matrix, ((1, 0), (0, 0))))


def _residualiser(records: FitRecords, effects: Floats) -> Residualiser:
    """Makes W less these effects, and less the absorbed levels' means of what is left."""
    rows = _rows(records, np.eye(effects.shape[1]))
    return Residualiser(rows, records.found.raw.is_weighted, effects)


def _project(records: FitRecords) -> tuple[Projection, _Sums, Floats, Floats]:
    """The solver and what it was given; then the effects of W's columns, and any null vectors."""
    coded, n_groups = records.coded, len(records.n_levels)
    within = _residualiser(records, np.zeros((coded.layout.size, records.columns.width - 1)))
    n_bytes = coded.n * n_groups * movers.ENTRY_BYTES
    shards, sums = coded.derive("sums", partial(_sums, coded.layout, within), n_bytes)
    projection = movers.projection(coded, coded.layout, shards, sums.of_movers, sums.n_bytes)
    return projection, sums, *_solved(projection, sums, coded.n, has_null=n_groups > 2)


def _sums(layout: EffectsLayout, within: Residualiser, shard: CodedShard) -> tuple[Shard, _Sums]:
    width = within.effects.shape[1]
    squares, net = np.zeros(width), np.zeros((layout.size, width))
    totals = np.zeros((layout.size, width + 1))
    for chunk, rows, roots, own in within(shard):
        squares += np.einsum("rc,rc->c", rows, rows)
        means = np.column_stack([own, np.ones(len(own))]).take(chunk.codes[0], axis=0)
        for codes in chunk.codes[1:]:
            add_to_levels(codes, roots, rows, net)
            add_to_levels(codes, None if roots is None else roots**2, means, totals)
    totals[:, :-1] += net
    weights = shard.values[:, -1] ** 2 if within.is_weighted else np.ones(len(shard.values))
    moving, of_movers = movers.shard_of(layout, shard, weights)
    return moving, _Sums(squares, net, totals, of_movers, moving.__sizeof__())


def _solved(projection: Projection, sums: _Sums, n: int, has_null: bool) -> tuple[Floats, Floats]:
    """W's effects, and null vectors: what a solve does not give back of some random effects."""
    random = np.random.default_rng(0).normal(size=(len(sums.net), _NULL_VECTORS * has_null))
    right = np.hstack([sums.net, projection.product(random) if has_null else random])
    squares = np.pad(sums.squares, (0, random.shape[1]))

    def tolerance(explained: Floats) -> Floats:
        return np.maximum(_ACCURACY * (squares - explained) / n, _FINEST * np.maximum(explained, n))

    effects, recovered = np.hsplit(projection.solve(right, tolerance), [len(sums.squares)])
    return effects, random - recovered


def _residual_triangle(records: FitRecords, effects: Floats, coordinates: Floats) -> Triangle:
    """That of [1 X y] less the effects, which leave only zeros of the first column."""
    of_shard = partial(_triangle, _residualiser(records, effects))
    of_whitened = records.coded.resident().total("residuals", of_shard)
    return Triangle(np.pad(of_whitened.r @ coordinates, ((1, 0), (1, 0))))


def _triangle(residuals: Residualiser, shard: CodedShard) -> Triangle:
    return reduce(add, (Triangle.of(found.rows) for found in residuals(shard)))


def _whitening(records: FitRecords, triangle: Triangle) -> tuple[Floats, list[int]]:
    matrix, kept = triangle.whitening(slice(None), records.coded.n, records.triangles.fixed)
    if len(matrix) - 1 not in kept:
        raise CrossedError(
            f"The groups and covariates fit {records.found.raw.matrices.formula.response} exactly, "
            "so there is no noise to measure. Leave out any group within whose levels it is "
            "constant, or use fewer terms."
        )
    return matrix, kept


def _normalised(
    records: FitRecords, structure: GroupStructure, weights: Floats, effects: Floats, totals: Floats
) -> Floats:
    """Move each set's mean to the formula's first group. `totals` are those of the response."""
    layout, first = records.coded.layout, records.found.raw.places[0]
    effects = effects.copy()
    for k, at in enumerate(slices(layout.counts), 1):
        sets = structure.sets[at]
        excess = weights[at] * effects[at] - totals[at] * (k == first)
        effects[at] -= (np.bincount(sets, excess) / np.bincount(sets, weights[at]))[sets]
    return effects
