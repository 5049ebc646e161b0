"""A model's level tables, wherever they are kept, and the work that is done on them there."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from operator import add
from typing import Self, TypeVar

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import compute
from dask.delayed import Delayed, delayed
from distributed import Future, futures_of
from numpy.typing import ArrayLike

from dask_crossed.arrays import Floats
from dask_crossed.engine import graph
from dask_crossed.engine.cluster import active_client, current_task, held, is_alive, upload
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.levels.spellings import on_spaces, spellings
from dask_crossed.levels.tables import IndexedTables, LevelTable, Tables, join, no_tables
from dask_crossed.sources.labels import LabelType, from_keys, to_pandas
from dask_crossed.sources.matching import Matcher, Spelling

_T = TypeVar("_T")
# Names the columns that users see of a table. They may run through its levels several times.
Columns = Callable[[LevelTable], Mapping[str, ArrayLike]]

# Tables up to this size are copied to the client too, so the model outlives its cluster.
_COPY_BYTES = 64 << 20
# Dask warns of graphs above 10 MB.
_EMBED_BYTES = 8 << 20

# Gives some figures of one factor's levels: a row for each figure, a column for each level.
Figures = Callable[[Tables], Floats]


@dataclass
class Levels:
    """A table for each factor: one shard, or several partitioned by the hash of the label.

    Attributes
    ----------
    widths
        How many numbers each table has for a level.
    shards
        Lazy tuples of tables. They may be missing where `local` or `futures` are not.
    local
        The only shard, in this process.
    futures
        The shards, if a cluster holds them. Beside `local` they are a copy of it.
    folder
        The name of the saved subfolder that `shards` read, if they do.
    n_bytes
        About the size of tables that are neither `local` nor saved.
    """

    types: tuple[LabelType, ...]
    widths: tuple[int, ...]
    shards: list[Delayed] = field(default_factory=list)
    local: Tables | None = None
    futures: Sequence["Future[Tables]"] = ()
    folder: str | None = None
    n_bytes: int = 0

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
        if len(shards) == 1 and not runner.client:
            return cls(types, widths, local=shards[0].compute(scheduler="sync"))
        if runner.client and current_task() is not None:
            # What a task returns is pickled where it cannot wait for the cluster.
            return cls(types, widths, local=runner.fetch(graph.task("join-shards", join, shards)))
        if not runner.client:
            return cls(types, widths, shards, n_bytes=n_bytes)
        if len(shards) > 1 or n_bytes > _COPY_BYTES:
            futures = [futures_of(shard)[0] for shard in shards]
            return cls(types, widths, futures=futures, n_bytes=n_bytes)
        # The pass's own result is let go, as Dask would restore it by reading the source again.
        local = runner.fetch(graph.task("copy-levels", tuple, shards[0]))
        is_large = _size(local) > _EMBED_BYTES
        futures = [upload("level-tables", local, runner.client)] if is_large else []
        return cls(types, widths, local=local, futures=futures, n_bytes=n_bytes)

    def __getstate__(self) -> dict[str, object]:
        """A copy takes its tables along, as those here go with the original."""
        if self.folder:
            return vars(Levels(self.types, self.widths, self.shards, self.local, (), self.folder))
        if self.local is None and self.n_bytes > Runner.on(None).memory / 4:
            raise CrossedError(
                "This model's level tables are too large to pickle or copy. Use save, and load "
                "it where it is needed."
            )
        parts = [] if self.local else self.parts()
        shards = [f.result() for f in self.futures if parts] or compute(*parts, scheduler="sync")
        local = self.local or join(shards)
        return vars(Levels(self.types, self.widths, local=local))

    def runner(self) -> Runner:
        """The scheduler that is nearest to the tables."""
        if self.futures and is_alive(self.futures[0]):
            return Runner.on(self.futures[0].client)
        return Runner.current()

    def parts(self) -> list[Delayed]:
        """The shards, in a form that any scheduler can use, now or later."""
        if self.local is None:
            check_alive(self.futures)
            return list(map(delayed, self.futures)) or self.shards
        if _size(self.local) > _EMBED_BYTES:
            if self.futures:
                return [held(self.local, self.futures[0])]
            if self.folder and active_client():
                return self.shards
        return [graph.constant("level-tables", self.local)]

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


def table_limit(runner: Runner) -> float:
    """The bytes that one task's tables may take. Merging and later passes hold several copies."""
    return runner.memory / 6


def fits_in_one_shard(n_bytes: int, runner: Runner) -> bool:
    """Whether tables of this size are best kept whole."""
    return n_bytes <= min(table_limit(runner), _COPY_BYTES if runner.client else math.inf)


def check_alive(futures: Sequence["Future[Tables]"]) -> None:
    """Say so if a cluster has lost these tables. On its scheduler, futures have no client."""
    if any(future.client and not is_alive(future) for future in futures):
        raise CrossedError(
            "This model's level tables were on a cluster that has since been closed or restarted. "
            "Fit again. Save the model while that client is open, and load it later."
        )


def _size(tables: Tables) -> int:
    return sum(table.__sizeof__() for table in tables)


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
    extent: Floats = abs(figures(tables)[:n_axes]).max(axis=1, initial=1e-300)
    return extent


def _bin_sums(figures: Figures, grid: tuple[int, ...], extent: Floats, tables: Tables) -> Floats:
    rows = figures(tables)
    shares = (rows[: len(grid)].T / extent + 1) / 2
    places = (shares * np.subtract(grid, 1)).round().astype(np.int64)
    bins = np.ravel_multi_index(tuple(places.T), grid)
    return np.array([np.bincount(bins, row, np.prod(grid)) for row in (None, *rows)], float)
