"""The last pass of a regression, which gives its sandwich and leaves its tables of effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from dask_crossed.arrays import Floats, Ints, pieces
from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.graph import constant, task
from dask_crossed.fixed.clusters import Meat, ShardMeat, Way, total_meat
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.residuals import Residualiser
from dask_crossed.fixed.results.estimates import EFFECT
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.fixed.structure import GroupStructure, grouping_words
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import fits_in_one_shard
from dask_crossed.levels.tables import LevelTable
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.columns import RawColumns
from dask_crossed.records.group_tables import absorbed_bytes, keep_tables


def close(
    records: FitRecords, structure: GroupStructure, solution: LeastSquares, ways: Sequence[Way]
) -> tuple[list[Meat], Levels]:
    """The meat of each way to cluster, for the whitened coefficients; and the tables.

    A level's entry is its number of records, its set, its effect, and its part of the null vectors.
    """
    coded, raw, null_vectors = records.coded, records.found.raw, solution.null_vectors
    runner, p, width = coded.runner, len(solution.kept), EFFECT + 1 + null_vectors.shape[1]
    constants = [solution.constant * (k == raw.places[0]) for k in range(len(raw.order))]
    rows = solution.rows(records, slice(None), n_zeros=null_vectors.shape[1])
    effects = np.hstack([solution.effects, null_vectors])
    influences = solution.whitener.T
    closer = _Closer(
        raw,
        Residualiser(rows, raw.is_weighted, effects),
        influences / (np.linalg.norm(influences, axis=0) * coded.n**0.5),
        ways,
        structure.sets,
        constants[0],
        len(coded.parts),
    )
    shared = constant("closing", closer)
    closed = [task("close", _Closer.__call__, shared, part) for part in coded.parts]
    own, complete, messages = ([task("close", itemgetter(i), c) for c in closed] for i in range(3))
    with large_inputs():
        meats, tables = runner.run(
            "errors",
            total_meat(complete, messages, runner, 8 * (2 * p + 1) * coded.n),
            keep=own,
            watch=closed,
            bulky=not fits_in_one_shard(absorbed_bytes(coded, width), runner),
        )
    entries = np.column_stack([records.counts, structure.sets, effects[:, p:]])
    others = list(map(LevelTable, records.labels, pieces(entries, coded.layout.counts)))
    for table, more in zip(others, constants[1:], strict=True):
        table.values[:, EFFECT] += more
    return meats, keep_tables(coded, tables, width, others, raw.places, records.found.label_types)


@dataclass(frozen=True)
class _Closer:
    """The pass over one shard.

    Attributes
    ----------
    residuals
        Those of the whitened covariates, of y − Xβ, and then of the null vectors.
    influences
        Turns the first into each record's weight in each coefficient, with a sum of squares of 1.
    """

    raw: RawColumns
    residuals: Residualiser
    influences: Floats
    ways: Sequence[Way]
    sets: Ints
    constant: float
    n_shards: int

    def __call__(self, shard: CodedShard) -> tuple[LevelTable, list[Meat], list[list[LevelTable]]]:
        p = len(self.influences)
        meat, own = ShardMeat(self.ways, 2 * p), []
        for piece in shard.pieces():
            others = {k: grouping_words(self.raw, piece, k) for way in self.ways for k in way if k}
            for found in self.residuals(piece):
                words = {k: some[found.chunk.records] for k, some in others.items()}
                words[0] = found.chunk.codes[0].astype(np.int64)
                x, e = found.rows[:, :p], found.rows[:, p : p + 1]
                meat.add(words, np.hstack([x * e, np.square(x @ self.influences)]))
                own.append(found.own[:, p:])
        return self._table(shard, np.vstack(own)), meat.complete, meat.messages(self.n_shards)

    def _table(self, shard: CodedShard, own: Floats) -> LevelTable:
        own[:, 0] += self.constant
        firsts = shard.codes[shard.starts[:-1]]
        sets = self.sets[firsts[:, 0]] if len(self.sets) else np.zeros(len(own))
        return LevelTable(shard.labels, np.column_stack([np.diff(shard.starts), sets, own]))
