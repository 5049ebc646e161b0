"""Taking the entries of some levels out of a model's tables, and putting new ones in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, Ints
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.tables import LevelTable, Tables
from dask_crossed.mixed.uncertainty.level_table import LevelEffects, whole_words
from dask_crossed.mixed.updating.held import Held, HeldGroup
from dask_crossed.mixed.updating.variances import revise_variances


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
        first, *groups = self.held.groups
        merged[first.number] = self._absorbed(tables[first.number], LevelTable.concat(own))
        for group, changed in zip(groups, others, strict=True):
            merged[group.number], rows = _with_room(group, tables[group.number], changed)
            merged[group.number].values[rows] = changed.values
        joined = np.array([len(new) - len(old) for new, old in zip(merged, tables, strict=True)])
        return tuple(merged), (joined, sum(table.__sizeof__() for table in merged))

    def _absorbed(self, table: LevelTable, changed: LevelTable) -> LevelTable:
        """The levels that change are those with new records, and those whose parents have any."""
        group = self.held.groups[0]
        merged, rows = _with_room(group, table, changed)
        is_affected = np.zeros(len(merged), bool)
        is_affected[rows] = True
        for j, parent in enumerate(self.moves):
            words = whole_words(group.layout.unpacked(table.values).parents[:, j])
            is_affected[: len(table)] |= parent.places(words) >= 0
        affected = np.flatnonzero(is_affected)
        before = group.layout.unpacked(merged.values[affected])
        merged.values[rows] = changed.values
        after = group.layout.unpacked(values := merged.values[affected])
        revise_variances(self.held, 0, before, after, self._follow_parents(before, after))
        merged.values[affected] = values
        return merged

    def _follow_parents(self, before: LevelEffects, after: LevelEffects) -> Floats:
        """A level makes up for its parent's move, whether it has new records or not.

        Gives the covariance that the parents' errors brought to it before, and that after.
        """
        inherited, columns = np.zeros((2, *before.alone.shape)), self.held.parent_places.values()
        for j, (parent, place) in enumerate(zip(self.moves, columns, strict=False)):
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


def _with_room(group: HeldGroup, table: LevelTable, changed: LevelTable) -> tuple[LevelTable, Ints]:
    """A copy of the table with blank entries for the new levels, and where each changed one is."""
    old_rows, places = found_in(table, changed.labels)
    is_new = np.ones(len(changed), bool)
    is_new[places] = False
    labels = changed.labels.filter(is_new)
    merged = LevelTable.concat([table, LevelTable(labels, group.blank(len(labels)))])
    rows = np.empty(len(changed), np.int64)
    rows[places], rows[is_new] = old_rows, np.arange(len(table), len(merged))
    return merged, rows
