"""A model's level tables, wherever they are kept, and the work that is done on them there."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add
from typing import Self, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from distributed import Future
from numpy.typing import ArrayLike

from dask_crossed.arrays import Floats
from dask_crossed.engine import graph
from dask_crossed.engine.cluster import check_active_cluster
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.places import InFolder, InProcess, OnCluster, Place, place_after_pass
from dask_crossed.levels.spellings import on_spaces, spellings
from dask_crossed.levels.tables import IndexedTables, LevelTable, Tables, join, no_tables
from dask_crossed.sources.labels import LabelType, from_keys, to_pandas
from dask_crossed.sources.matching import Matcher, Spelling

_T = TypeVar("_T")
# Names the columns that users see of a table. They may run through its levels several times.
Columns = Callable[[LevelTable], Mapping[str, ArrayLike]]

# Gives some figures of one factor's levels: a row for each figure, a column for each level.
Figures = Callable[[Tables], Floats]


@dataclass
class Levels:
    """A table for each factor: one shard, or several partitioned by the hash of the label.

    Attributes
    ----------
    widths
        How many numbers each table has for a level.
    place
        Where the shards are.
    """

    types: tuple[LabelType, ...]
    widths: tuple[int, ...]
    place: Place

    @classmethod
    def kept(
        cls,
        types: tuple[LabelType, ...],
        widths: tuple[int, ...],
        shards: list[Delayed],
        runner: Runner,
        n_bytes: int,
    ) -> Self:
        """Take over the tables that a pass left behind."""
        return cls(types, widths, place_after_pass(shards, runner, n_bytes))

    def __getstate__(self) -> dict[str, object]:
        """A copy takes along any tables that are not saved, since those go with the original."""
        place = self.place if self.folder else InProcess(self.place.gathered())
        return vars(Levels(self.types, self.widths, place))

    @property
    def local(self) -> Tables | None:
        """The only shard, if it is in this process."""
        return self.place.tables if isinstance(self.place, InProcess | InFolder) else None

    @property
    def futures(self) -> Sequence["Future[Tables]"]:
        """The shards, if only a cluster holds them."""
        return self.place.futures if isinstance(self.place, OnCluster) else ()

    @property
    def folder(self) -> str | None:
        """The name of the saved subfolder that the tables come from, if they do."""
        return self.place.path.rpartition("/")[2] if isinstance(self.place, InFolder) else None

    def runner(self) -> Runner:
        """The scheduler that is nearest to the tables."""
        return self.place.runner()

    def parts(self) -> list[Delayed]:
        """The shards, in a form that any scheduler can use, now or later."""
        check_active_cluster()
        return self.place.parts()

    @cached_property
    def indexed(self) -> IndexedTables:
        """The whole tables in this process."""
        return IndexedTables.of(self.whole())

    def whole(self) -> Tables:
        return self.local or self.runner().fetch(graph.task("join-shards", join, self.parts()))

    def reduce(
        self, name: str, function: Callable[[Tables], _T], merge: Callable[[_T, _T], _T] = add
    ) -> _T:
        """Apply `function` to every shard where it is, and merge the results."""
        if self.local:
            return function(self.local)
        parts = [graph.task(name, function, shard) for shard in self.parts()]
        merged: _T = self.runner().fetch(graph.tree(name, partial(reduce, merge), parts))
        return merged

    def frame(self, factor: int, columns: Columns) -> dd.DataFrame:
        """One factor as a Dask frame of `label` and these columns."""
        convert = partial(_to_frame, factor, self.types[factor].arrow, columns)
        parts = [graph.task("level-frame", convert, shard) for shard in self.parts()]
        return graph.frame("levels", parts, convert(no_tables(self.widths)))

    def matchers(self, names: Sequence[str], factors: Collection[int]) -> list[list[Matcher]]:
        """For each factor, what matches its columns to the fitted labels; nothing if it is unused.

        The columns of the used factors come first among the names.
        """
        fields = iter(names)
        matchers: list[list[Matcher]] = [[] for _ in self.types]
        for factor in factors:
            parts = self.types[factor].parts or [self.types[factor]]
            for fitted, spelling in zip(parts, self._spellings[factor], strict=True):
                matchers[factor].append(Matcher(next(fields), fitted, spelling))
        return matchers

    def warnings(self, names: Sequence[str]) -> Iterator[str]:
        """What the labels of the factors so named suggest has gone wrong."""
        return on_spaces(names, self.types, self.reduce)

    @cached_property
    def _spellings(self) -> list[list[Spelling]]:
        return spellings(self.types, self.reduce)


def _to_frame(factor: int, kind: pa.DataType, columns: Columns, tables: Tables) -> pd.DataFrame:
    table = tables[factor]
    shown = dict(columns(table))
    repeats = np.size(next(iter(shown.values()))) // max(len(table), 1)
    labels = pa.concat_arrays([table.labels] * max(repeats, 1))
    return pd.DataFrame({"label": to_pandas(from_keys(labels, kind)), **shown})


def binned(levels: Levels, figures: Figures, grid: tuple[int, ...]) -> tuple[Floats, Floats]:
    """For each occupied bin, in order: how many levels it has, and the mean of each figure.

    The first figures place a level on the `grid`, whose axes are centred on 0.
    """
    extent: Floats = levels.reduce("plot-range", partial(_extent, figures, len(grid)), np.maximum)
    sums = levels.reduce("plot-bins", partial(_bin_sums, figures, grid, extent))
    occupied = sums[:, sums[0] > 0]
    return occupied[0], occupied[1:] / occupied[0]


def _extent(figures: Figures, n_axes: int, tables: Tables) -> Floats:
    return np.asarray(abs(figures(tables)[:n_axes]).max(axis=1, initial=1e-300))


def _bin_sums(figures: Figures, grid: tuple[int, ...], extent: Floats, tables: Tables) -> Floats:
    rows = figures(tables)
    shares = (rows[: len(grid)].T / extent + 1) / 2
    places = (shares * np.subtract(grid, 1)).round().astype(np.int64)
    bins = np.ravel_multi_index(tuple(places.T), grid)
    return np.array([np.bincount(bins, row, np.prod(grid)) for row in (None, *rows)], float)
