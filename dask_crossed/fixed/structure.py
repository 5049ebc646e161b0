"""How the groups lie to each other and to the clusters: nesting, connected sets and rank.

A *grouping* is a group or a column of clusters. Groups come first, in the solver's order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Self

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from dask_crossed.arrays import Codes, Ints, frozen, pieces
from dask_crossed.fixed.kernels.graphs import connect
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.levels.index import Keys
from dask_crossed.records.coding import CodedShard
from dask_crossed.records.columns import RawColumns
from dask_crossed.records.nesting import Parents
from dask_crossed.solvers.blocks import EffectsLayout


@dataclass(frozen=True)
class GroupStructure:
    """What a pass shows, and with three groups or more a pass for each pair.

    Attributes
    ----------
    nested
        (j, k) if each level of group j lies within one level of grouping k. That holds if j = k.
    sets
        The connected set of each level beyond the absorbed group. Set 0 has the most records.
    rank
        How many of the effects are free. With three groups or more it can be too high.
    """

    nested: set[tuple[int, int]]
    sets: Ints
    rank: int

    @property
    def n_sets(self) -> int:
        return int(self.sets.max(initial=0)) + 1

    @classmethod
    def of(cls, records: FitRecords) -> Self:
        raw, layout, n_levels = records.found.raw, records.coded.layout, records.n_levels
        groups, shards = list(range(len(n_levels))), records.coded.resident()
        pairs = [(j, k) for j, k in product(groups, range(n_groupings(raw))) if j != k]
        parents, forest = shards.total("structure", partial(_examine, raw, layout, pairs))
        nested = {
            pair for pair, found in zip(pairs, parents, strict=True) if found.codes is not None
        }
        nested |= {(k, k) for k in groups}
        return cls(nested, forest.numbered(records.counts), _rank(records, forest))


def n_groupings(raw: RawColumns) -> int:
    """The groups and the columns of clusters."""
    return len(raw.order) + len(raw.inputs.clusters)


def grouping_words(raw: RawColumns, shard: CodedShard, k: int) -> Ints:
    """A word for each record's level of a grouping, which is the same in every shard."""
    if not k:
        return np.repeat(Keys(shard.labels).words, np.diff(shard.starts))
    if k < len(raw.order):
        return shard.codes[:, k - 1].astype(np.int64)
    return raw.cluster_words(shard.values, k - len(raw.order)).copy()


@dataclass(frozen=True)
class _Forest:
    """Each level's root: the lowest level of its connected set."""

    roots: Codes

    @classmethod
    def of(cls, size: int, groups: Sequence[int], shard: CodedShard) -> Self:
        """In the graph of these groups alone."""
        roots, columns = np.arange(size, dtype=np.int32), [k - 1 for k in groups if k]
        is_whole = len(columns) == shard.codes.shape[1]
        codes = shard.codes if is_whole else shard.codes.take(columns, axis=1)
        starts = shard.starts if 0 in groups else np.arange(len(codes) + 1)
        connect(frozen(starts), frozen(codes), roots)
        return cls(roots)

    def __add__(self, other: Self) -> Self:
        roots, levels = self.roots.copy(), np.arange(len(self.roots) + 1)
        links = np.column_stack([levels[:-1].astype(np.int32), other.roots])
        connect(frozen(levels), frozen(links), roots)
        return type(self)(roots)

    def numbered(self, counts: Ints) -> Ints:
        sets = np.unique(self.roots, return_inverse=True)[1]
        by_size = np.argsort(-np.bincount(sets, counts), kind="stable")
        return np.argsort(by_size)[sets]


def _rank(records: FitRecords, forest: _Forest) -> int:
    """Two groups can trade a constant in each set that they alone connect.

    Along a tree of the groups those trades are independent, so the heaviest tree is taken off.
    """
    layout, size = records.coded.layout, len(records.n_levels)
    trades = np.zeros((size, size))
    for pair in combinations(range(size), 2):
        if size > 2:
            forest = records.coded.resident().total("sets", partial(_Forest.of, layout.size, pair))
        trades[pair] = len(np.unique(pieces(forest.roots, layout.counts)[pair[1] - 1]))
    return sum(records.n_levels) + int(minimum_spanning_tree(-trades).sum())


def _examine(
    raw: RawColumns, layout: EffectsLayout, pairs: Sequence[tuple[int, int]], shard: CodedShard
) -> tuple[list[Parents], _Forest]:
    found = []
    for j, k in pairs:
        # A first piece shows most crossings, and spares the words of the whole shard.
        for some in (next(shard.pieces()), shard):
            if (parents := _parents(raw, layout, some, j, k)).codes is None:
                break
        found.append(parents)
    return found, _Forest.of(layout.size, range(len(layout) + 1), shard)


def _parents(raw: RawColumns, layout: EffectsLayout, shard: CodedShard, j: int, k: int) -> Parents:
    outer = grouping_words(raw, shard, k)
    if j:
        return Parents.of(shard.codes[:, j - 1] - layout.starts[j - 1], outer, layout.counts[j - 1])
    # Absorbed levels are each in one shard, so there is nothing to compare between shards.
    is_nested = (outer == np.repeat(outer[shard.starts[:-1]], np.diff(shard.starts))).all()
    return Parents(outer[:0] if is_nested else None)
