"""Clustered errors: the sums of the scores within clusters, and the corrections for small samples.

With two groupings the meat is that of the first, plus that of the second, less that of their
intersection (Cameron, Gelbach and Miller, 2011). The corrections are pyfixest's defaults.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Floats, Ints, frozen, grown, writable
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, task, tree
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.fixed.structure import GroupStructure
from dask_crossed.formula.terms import Formula
from dask_crossed.levels.index import Keys, LabelIndex, joint_words
from dask_crossed.levels.tables import LevelTable
from dask_crossed.solvers.kernels.records import add_to_levels

# By default only a group with so many levels serves as clusters.
FEWEST_CLUSTERS = 50

# The groupings whose intersection makes some clusters. That of none has one for each record.
Way = tuple[int, ...]


def cluster_names(cluster: object, formula: Formula) -> list[str] | None:
    """The user's choice, checked. A group of the formula goes by its own name."""
    if cluster is None:
        return None
    if isinstance(cluster, str) and "+" in cluster:
        cluster = [name.strip() for name in cluster.split("+")]
    given = cluster if isinstance(cluster, list | tuple) else [cluster]
    names = list(dict.fromkeys(name for name in given if isinstance(name, str)))
    if len(names) < len(given) or len(names) > 2:
        raise CrossedError(
            "cluster takes the name of a column, or a list of two different names, as in "
            "cluster=['worker', 'firm']."
        )
    groups = {frozenset(group.name.split(":")): group.name for group in formula.groups}
    return [groups.get(frozenset(name.replace("^", ":").split(":")), name) for name in names]


def groupings_of(names: Sequence[str] | None, records: FitRecords) -> dict[str, int]:
    """Those to cluster by. By default, the formula's first two groups that have enough levels."""
    raw = records.found.raw
    groups = {raw.names[k].group: k for k in raw.places}
    if names is None:
        large = [(name, k) for name, k in groups.items() if records.n_levels[k] >= FEWEST_CLUSTERS]
        return dict(large[:2])
    every = groups | {name: k for k, name in enumerate(raw.inputs.clusters, len(raw.order))}
    return {name: every[name] for name in names}


def ways_of(groupings: Sequence[int]) -> list[Way]:
    """Those whose meats make the sandwich: of two groupings, each alone and then both."""
    if len(groupings) < 2:
        return [tuple(groupings)]
    first, second = groupings
    return [(first,), (second,), (first, second)]


class Meat(NamedTuple):
    """Sums over some clusters.

    Attributes
    ----------
    outer
        Of each cluster's scores with themselves.
    concentration
        For each coefficient, of the squares of the clusters' shares in its information.
    """

    outer: Floats
    concentration: Floats
    n_clusters: int

    @classmethod
    def of(cls, sums: Floats) -> "Meat":
        """From a row for each cluster: its scores, and then its shares."""
        scores, shares = np.hsplit(sums, 2)
        return cls(scores.T @ scores, np.einsum("gc,gc->c", shares, shares), len(sums))


class _Sums:
    """Of scores, by a word for their cluster."""

    def __init__(self, width: int, expected: int = 0) -> None:
        self._index, self._sums = LabelIndex(expected), np.zeros((0, width))

    def add(self, words: pa.Array, scores: Floats) -> None:
        codes = self._index.add(Keys(words))
        self._sums = grown(self._sums, len(self._index))
        add_to_levels(frozen(codes), None, scores, self._sums)

    @property
    def table(self) -> LevelTable:
        return LevelTable(self._index.labels(), self._sums[: len(self._index)])


@dataclass
class ShardMeat:
    """Gathers one shard's scores.

    Clusters that lie within absorbed levels are complete within each chunk. The others' sums are
    sent on, each to the task that its word hashes to.
    """

    ways: Sequence[Way]
    width: int
    complete: list[Meat] = field(init=False)
    _partial: dict[int, _Sums] = field(init=False)

    def __post_init__(self) -> None:
        self.complete = [Meat.of(np.empty((0, self.width))) for _ in self.ways]
        self._partial = {i: _Sums(self.width) for i, way in enumerate(self.ways) if _spans(way)}

    def add(self, words: dict[int, Ints], scores: Floats) -> None:
        """A chunk's scores and shares, with each grouping's words."""
        for i, way in enumerate(self.ways):
            if i in self._partial:
                self._partial[i].add(_cluster_words(words, way), scores)
                continue
            sums = scores
            if way:
                own = _Sums(self.width, len(scores))
                own.add(_cluster_words(words, way), scores)
                sums = own.table.values
            self.complete[i] = add_up([self.complete[i], Meat.of(sums)])

    def messages(self, count: int) -> list[list[LevelTable]]:
        """For each of so many receivers, a table for each way."""
        empty = _Sums(self.width)
        tables = [self._partial.get(i, empty).table for i in range(len(self.ways))]
        shares = [table.routed(count) for table in tables]
        return list(map(list, zip(*shares, strict=True)))


def total_meat(
    complete: Sequence[Delayed], messages: Sequence[Delayed], runner: Runner, n_bytes: int
) -> Delayed:
    """A `Meat` for each way, from each shard's `ShardMeat.complete` and `messages`."""
    inboxes = exchange("clusters", messages, len(messages), runner, runner.is_bulky(n_bytes))
    return tree("meat", add_up, [*complete, *(task("meat", _received, box) for box in inboxes)])


def corrected(
    meats: Sequence[Meat], groupings: dict[str, int], records: FitRecords, structure: GroupStructure
) -> tuple[Floats, float]:
    """The sandwich's meat, and its degrees of freedom."""
    n, p = records.coded.n, len(meats[0].outer)
    # Effects that are nested in the clusters cost no degree of freedom.
    counted = [
        count - 1
        for j, count in enumerate(records.n_levels)
        if not any((j, k) in structure.nested for k in groupings.values())
    ]
    freedom = n - p - 1 - sum(counted)
    if freedom <= 0:  # where groups are nested in each other, that counts some effects twice
        freedom = n - p - structure.rank
    if not groupings:
        return meats[0].outer * n / freedom, freedom
    counts = cluster_counts(meats, groupings)
    name = min(counts, key=counts.__getitem__)
    if (fewest := counts[name]) < 2:
        raise CrossedError(f"{name} has only one cluster, so there are no errors. Choose another.")
    outer = meats[0].outer if len(meats) == 1 else meats[0].outer + meats[1].outer - meats[2].outer
    return outer * (n - 1) / freedom * fewest / (fewest - 1), fewest - 1


def cluster_counts(meats: Sequence[Meat], groupings: dict[str, int]) -> dict[str, int]:
    """How many clusters each grouping has."""
    return {name: meats[i].n_clusters for i, name in enumerate(groupings)}


def _cluster_words(words: dict[int, Ints], way: Way) -> pa.Array:
    return pa.array(joint_words([words[k] for k in way]) if way[1:] else words[way[0]])


def _spans(way: Way) -> bool:
    """Whether its clusters can reach across shards."""
    return bool(way) and 0 not in way


def _received(messages: Sequence[Sequence[LevelTable]]) -> list[Meat]:
    meats = []
    for tables in zip(*messages, strict=True):
        sums = _Sums(tables[0].values.shape[1])
        for table in tables:
            sums.add(table.labels, writable(table.values))
        meats.append(Meat.of(sums.table.values))
    return meats
