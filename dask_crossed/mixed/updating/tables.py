"""Taking the entries of some levels out of a model's tables, and putting new ones in."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, Ints
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.mixed.uncertainty.level_table import LevelEffects, whole_words
from dask_crossed.mixed.updating.held import Held


def found_in(table: LevelTable, labels: pa.Array) -> tuple[Ints, Ints]:
    """The entries that have one of these distinct labels, and which label each has.

    The labels are indexed, and not the table, since they are usually far fewer.
    """
    places = LabelIndex.of(labels).find(Keys(table.labels))
    rows = np.flatnonzero(places >= 0)
    return rows, places[rows].astype(np.int64)


def known_entries(numbers: Sequence[int], labels: Sequence[pa.Array], tables: Tables) -> Tables:
    """Those of these groups' labels."""
    pairs = zip(numbers, labels, strict=True)
    return tuple(tables[k].take(found_in(tables[k], some)[0]) for k, some in pairs)


def answers(k: int, requests: Sequence[LevelTable], tables: Tables) -> list[LevelTable]:
    """For each request, the entries that group k has of its labels. No label is in two."""
    rows, places = found_in(tables[k], LevelTable.concat(requests).labels)
    askers = np.searchsorted(np.cumsum(list(map(len, requests))), places, side="right")
    return [tables[k].take(rows[askers == i]) for i in range(len(requests))]


@dataclass(frozen=True)
class ParentMoves:
    """The levels that have learnt, in a group in which the absorbed one is nested."""

    words: Ints
    before: LevelEffects
    after: LevelEffects

    def places(self, words: Ints) -> Ints:
        """Of these words among the levels, or −1."""
        return LabelIndex.of(pa.array(self.words)).find(Keys(pa.array(words))).astype(np.int64)


@dataclass(frozen=True)
class Merger:
    """Puts what levels have learnt into one shard of the tables.

    Attributes
    ----------
    moves
        One for each parent, or none if the absorbed levels do not know their parents.
    """

    held: Held
    moves: Sequence[ParentMoves]

    def __call__(
        self, tables: Tables, own: Sequence[LevelTable], others: Sequence[LevelTable]
    ) -> tuple[Tables, tuple[Ints, int]]:
        """The new shard, how many levels of each group have joined it, and its size."""
        merged = list(tables)
        for k, changed in enumerate([LevelTable.concat(own), *others]):
            number = self.held.groups[k].number
            merged[number] = self._merged(k, tables[number], changed)
        joined = np.array([len(new) - len(old) for new, old in zip(merged, tables, strict=True)])
        return tuple(merged), (joined, sum(table.__sizeof__() for table in merged))

    def _merged(self, k: int, table: LevelTable, changed: LevelTable) -> LevelTable:
        group = self.held.groups[k]
        old_rows, places = found_in(table, changed.labels)
        is_new = np.ones(len(changed), bool)
        is_new[places] = False
        joined = changed.take(np.flatnonzero(is_new))
        merged = LevelTable.concat([table, LevelTable(joined.labels, group.blank(len(joined)))])
        rows = np.empty(len(changed), np.int64)
        rows[places], rows[is_new] = old_rows, np.arange(len(table), len(merged))

        is_affected = np.zeros(len(merged), bool)
        is_affected[rows] = True
        moves = () if k else self.moves
        for j, parent in enumerate(moves):
            words = whole_words(group.layout.unpacked(table.values).parents[:, j])
            is_affected[: len(table)] |= parent.places(words) >= 0
        affected = np.flatnonzero(is_affected)
        before = group.layout.unpacked(merged.values[affected])
        merged.values[rows] = changed.values
        values = merged.values[affected]
        after = group.layout.unpacked(values)
        inherited = self._follow_parents(moves, before, after)
        after.variances[:] = self._variances(k, before, after, inherited)
        merged.values[affected] = values
        return merged

    def _follow_parents(
        self, moves: Sequence[ParentMoves], before: LevelEffects, after: LevelEffects
    ) -> Floats:
        """A level makes up for its parent's move, whether it has new records or not.

        Gives the covariance that the parents' errors brought to it before, and that after.
        """
        inherited = np.zeros((2, *before.alone.shape))
        for j, (parent, place) in enumerate(zip(moves, self._places, strict=False)):
            places = parent.places(whole_words(after.parents[:, j]))
            rows = np.flatnonzero(places >= 0)
            at, loadings = places[rows], before.parent_loadings[rows, :, place]
            after.effects[rows] -= loadings @ (parent.after.effects - parent.before.effects)[at]
            change = parent.after.fixed_loadings - parent.before.fixed_loadings
            after.fixed_loadings[rows] -= loadings @ change[at]
            for out, child, its in zip(
                inherited, (before, after), (parent.before, parent.after), strict=True
            ):
                loadings = child.parent_loadings[rows, :, place]
                out[rows] += loadings @ its.alone[at] @ loadings.swapaxes(1, 2)
        return inherited

    @cached_property
    def _places(self) -> list[slice]:
        return list(self.held.parent_places.values())

    def _variances(
        self, k: int, before: LevelEffects, after: LevelEffects, inherited: Floats
    ) -> Floats:
        """A level's own error, its parents', and the *rest*, which came from crossed levels.

        The rest fades as the old records' weight does, towards the error that all levels share.
        Where it may be a parent's, which the new records cannot remove, it stays.
        """
        group = self.held.groups[k]
        was, now = group.given(before.alone), group.given(after.alone)
        rest = np.maximum(before.variances - was - group.given(inherited[0]), 0)
        if not (k in self.held.parents or (k == 0 and not self.held.knows_parents)):
            kept = np.minimum(now / np.where(was > 0, was, np.inf), 1) ** 2
            rest = kept * rest + (1 - kept) * group.shared[:, None]
        prior = group.given(group.covariance[None])
        return np.asarray(np.minimum(now + group.given(inherited[1]) + rest, prior))
