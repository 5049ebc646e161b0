"""A shard's work in the closing pass: the scores of its records and levels, and their table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from dask_crossed.arrays import Floats, Ints, writable
from dask_crossed.engine.graph import add_up
from dask_crossed.levels.tables import LevelTable
from dask_crossed.mixed.likelihood.deviance import Profile, Score
from dask_crossed.mixed.preparing.working_columns import WorkingColumns
from dask_crossed.mixed.uncertainty.level_table import TableLayout, Tabulator
from dask_crossed.mixed.uncertainty.scores import LevelScorer, LevelSums, with_records
from dask_crossed.records.coding import CodedShard, RecordChunk
from dask_crossed.records.cross_products import ModelColumns, RowMaker
from dask_crossed.solvers.blocks import Woodbury, flat, times, woodbury_by_group
from dask_crossed.solvers.equations import Propagation
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records
from dask_crossed.solvers.shard import Padded, Shard
from dask_crossed.symmetric import square_root

_MOST_COLUMNS = 64


class ScoreSums(NamedTuple):
    """What a shard adds to the sandwich.

    Attributes
    ----------
    absorbed, records
        The sums over the absorbed levels, and that of each record's score with itself.
    of_records, of_children
        In each other level's first row, the summed scores of its records, and of the absorbed
        levels that are nested in it.
    counts
        In that row, its number of records.
    """

    absorbed: LevelSums
    records: Floats
    of_records: Floats
    of_children: Floats
    counts: Ints


class RecordScores(Protocol):
    """Gives the records' t, for the parameters of no group, and any deletion scores."""

    @property
    def width(self) -> int:
        """How many such scores a record has."""

    def __call__(
        self, values: Floats, chunk: RecordChunk, woodbury: Woodbury, *, residuals: Floats
    ) -> Floats:
        """From the records' values, or from their residuals ε."""

    def meat(self, values: Floats, chunk: RecordChunk, scores: Floats) -> Floats:
        """The sum of each record's whole score with itself."""


@dataclass(frozen=True)
class FamilyScores:
    """Records' scores for a family's parameters, which are among the working model's values.

    Attributes
    ----------
    has_copies
        Whether a record of weight k stands for k independent ones, each with a k-th of its score.
    """

    columns: WorkingColumns
    has_copies: bool

    @property
    def width(self) -> int:
        return self.columns.n_scores

    def __call__(
        self, values: Floats, chunk: RecordChunk, woodbury: Woodbury, *, residuals: Floats
    ) -> Floats:
        return self.columns.scores(values)

    def meat(self, values: Floats, chunk: RecordChunk, scores: Floats) -> Floats:
        if not self.has_copies:
            return scores.T @ scores
        copies = self.columns.prior_weights(values)
        return np.asarray((scores.T / np.where(copies > 0, copies, 1)) @ scores)


@dataclass(frozen=True)
class ResidualScores:
    """The records' scores for σ²: ε² less 1, plus the record's leverage.

    Attributes
    ----------
    variances
        For the other groups' levels, banded: (Z_lᵀZ_l + Γ⁻¹)⁻¹. With the absorbed levels' A_i they
        give a rough leverage, as if each group were the only one.
    scale
        Makes those leverages sum to what the true ones do.
    """

    variances: Floats
    scale: float
    width: int = 1

    @classmethod
    def of(cls, profile: Profile, score: Score) -> Self:
        """It takes one pass."""
        equations, covariance = profile.equations, profile.covariance
        roots = list(map(square_root, profile.parameters.by_group(covariance)[1:]))
        rough = equations.shards.total("leverage", partial(_leverage, profile.absorbed_root))
        others = woodbury_by_group(equations.products.grams, roots)
        for group in others:
            rough += float(np.vdot(group.variances, group.grams))
        # Σ ε² / σ² is ν less what the effects explain.
        true = equations.n - profile.freedom + float(np.vdot(covariance, score.squares[-1]))
        variances = equations.layout.banded([group.variances for group in others])
        return cls(variances, scale=true / rough if rough > true / 10 else 0.0)

    def __call__(
        self, values: Floats, chunk: RecordChunk, woodbury: Woodbury, *, residuals: Floats
    ) -> Floats:
        leverages = np.zeros(len(residuals))
        for k, (codes, z) in enumerate(zip(chunk.codes, chunk.z, strict=True)):
            rows = np.zeros((len(residuals), 1 if z is None else z.shape[1]))
            take_from_records(codes, z, self.variances if k else flat(woodbury.variances), rows)
            leverages = leverages - (rows[:, 0] if z is None else np.einsum("ra,ra->r", rows, z))
        return (residuals * residuals - (1 - self.scale * leverages))[:, None]

    def meat(self, values: Floats, chunk: RecordChunk, scores: Floats) -> Floats:
        return scores.T @ scores


def _leverage(root: Floats, shard: Shard) -> float:
    return sum(float((own.variances * own.grams).sum()) for _, own in shard.chunks(root))


@dataclass(frozen=True)
class ShardScorer:
    """Scores a shard's records and absorbed levels, and makes the table of those levels.

    Attributes
    ----------
    root, combinations
        Those of the `Profile`.
    effects
        The other groups' effects for each of the combinations.
    parents, parent_columns
        The groups that the absorbed one is nested in, and vectors that give their columns.
    parent_words
        If there are any, the word of each level's label in the level's first row.
    effects_jacobian
        In a generalised model, how the other groups' effects move with each of the absorbed
        group's parameters while β stays. They are profiled out of a level's t, as β is.
    """

    columns: ModelColumns
    scorer: LevelScorer
    tabulator: Tabulator
    record_scores: RecordScores
    root: Floats
    combinations: Floats
    effects: Padded
    propagation: Propagation
    parents: Sequence[int]
    parent_columns: Padded
    parent_words: Ints
    effects_jacobian: Floats | None

    @property
    def table_width(self) -> int:
        sizes = self.combinations.shape[1] - 1, self.parent_columns.n_columns, len(self.parents)
        return len(TableLayout(len(self.root), *sizes).names)

    @cached_property
    def _rows(self) -> RowMaker:
        return self.columns.y.times(self.combinations)

    def __call__(self, coded: CodedShard, shard: Shard) -> tuple[LevelTable, ScoreSums]:
        size, n_fixed = len(self.effects.vectors), self.combinations.shape[1] - 1
        width = n_fixed + self.record_scores.width
        of_records = np.zeros((size, width))
        of_children = np.zeros((size * bool(self.parents), n_fixed + self.scorer.n_parameters))
        records, table = np.zeros((width, width)), np.empty((len(shard), self.table_width))
        level_sums: list[LevelSums] = []
        effects = np.ascontiguousarray(self.effects.vectors)
        # Every chunk adds to several p × p sums, so it must be long however wide it is.
        n_columns = min(max(n_fixed + 1, self.propagation.n_columns // 4), _MOST_COLUMNS)
        for chunk in coded.chunks(self.columns.widths, n_columns, shard.z):
            levels = shard[chunk.levels]
            woodbury = Woodbury(levels.grams, self.root)
            net_sums = levels.net_sums(self.combinations, self.effects)
            sums = times(woodbury.residual_makers, net_sums)
            variances = woodbury.level_variances(self.propagation.by_level(levels))
            parent_loadings = times(woodbury.variances, levels.gather(self.parent_columns))
            parents = levels.codes[levels.starts[:-1]][:, [k - 1 for k in self.parents]]
            table[chunk.levels] = self.tabulator.table(
                sums, variances, np.diff(levels.starts), parent_loadings, self.parent_words[parents]
            )

            scores, residuals = self._record_scores(
                coded, chunk, woodbury, net_sums=net_sums, effects=effects
            )
            records += self.record_scores.meat(coded.values[chunk.records], chunk, scores)
            by_level = np.zeros((*sums.shape[:2], width))
            for k, codes in enumerate(chunk.codes):
                add_to_levels(codes, None, scores, of_records if k else flat(by_level))

            own = self.scorer.own_scores(sums, variances.precision)
            for codes in parents.T:
                np.add.at(of_children, codes, own)
            vectors = with_records(own, by_level[:, 0], n_fixed)
            if self.effects_jacobian is not None:
                vectors[:, n_fixed + self.scorer.places] += 2 * _through_effects(
                    self.effects_jacobian, chunk, residuals, sums.shape
                )
            more = self.scorer.level_sums(vectors, sums, variances.precision)
            level_sums = [add_up([*level_sums, more])]
        counts = np.zeros(size, np.int64)
        for codes in coded.codes.T:
            counts += np.bincount(codes, minlength=size)
        score_sums = ScoreSums(level_sums[0], records, of_records, of_children, counts)
        return LevelTable(coded.labels, table), score_sums

    def _record_scores(
        self,
        coded: CodedShard,
        chunk: RecordChunk,
        woodbury: Woodbury,
        *,
        net_sums: Floats,
        effects: Floats,
    ) -> tuple[Floats, Floats]:
        """Each record's [ψ t], and its ε."""
        values = coded.values[chunk.records]
        rows = self._rows(values)
        # Γ times the residuals' sums is the same, but loses its digits where the weights are huge.
        own_effects = flat(times(woodbury.variances, net_sums))
        for k, (codes, z) in enumerate(zip(chunk.codes, chunk.z, strict=True)):
            take_from_records(codes, z, effects if k else own_effects, rows)
        own = self.record_scores(values, chunk, woodbury, residuals=rows[:, -1])
        scores = np.empty((len(rows), rows.shape[1] - 1 + own.shape[1]))
        np.multiply(rows[:, :-1], rows[:, -1:], out=scores[:, : rows.shape[1] - 1])
        scores[:, rows.shape[1] - 1 :] = own
        return scores, rows[:, -1:]


def _through_effects(
    jacobian: Floats, chunk: RecordChunk, residuals: Floats, shape: tuple[int, ...]
) -> Floats:
    """Σ ε_r B_r jacobian over each absorbed level's records."""
    moves = np.zeros((len(residuals), jacobian.shape[1]))
    sums = np.zeros((*shape[:2], jacobian.shape[1]))
    for codes, z in zip(chunk.codes[1:], chunk.z[1:], strict=True):
        take_from_records(codes, z, writable(jacobian), moves)
    add_to_levels(chunk.codes[0], None, -moves * residuals, flat(sums))
    return sums[:, 0]
