"""A model's level tables, wherever they are kept."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from operator import add
from typing import TypeVar

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from dask_crossed.engine import graph
from dask_crossed.engine.runner import Runner, active_client
from dask_crossed.errors import CrossedError
from dask_crossed.levels.tables import IndexedTables, LevelTable, Tables, join, no_tables
from dask_crossed.sources.labels import LabelType, from_keys, to_pandas
from dask_crossed.sources.matching import Matcher, Spelling, spelling_of

_T = TypeVar("_T")
# Names the columns that users see of a table.
Columns = Callable[[LevelTable], Mapping[str, ArrayLike]]

# Tables up to this size are copied to the client too, so the model outlives its cluster.
_COPY_BYTES = 64 << 20
# Dask warns of graphs above 10 MB.
_EMBED_BYTES = 8 << 20


@dataclass
class Levels:
    """A table for each factor: one shard, or several partitioned by the hash of the label.

    Attributes
    ----------
    widths
        How many numbers each table has for a level.
    shards
        Lazy tuples of tables. They may be missing where `local` is not.
    local
        The only shard, in this process.
    client_id
        The client whose cluster holds `shards`, if one does.
    folder
        Where the shards were loaded from.
    """

    types: tuple[LabelType, ...]
    widths: tuple[int, ...]
    shards: list[Delayed] = field(default_factory=list)
    local: Tables | None = None
    client_id: str | None = None
    folder: str | None = None

    @classmethod
    def kept(
        cls,
        types: tuple[LabelType, ...],
        widths: tuple[int, ...],
        shards: list[Delayed],
        runner: Runner,
        n_bytes: int,
    ) -> "Levels":
        """Take over the tables that a pass left behind."""
        if len(shards) == 1 and not runner.client:
            return cls(types, widths, local=shards[0].compute(scheduler="sync"))
        small = len(shards) == 1 and n_bytes <= _COPY_BYTES
        local = runner.fetch(graph.task("copy-levels", tuple, shards[0])) if small else None
        return cls(types, widths, shards, local, runner.client.id if runner.client else None)

    def __getstate__(self) -> dict[str, object]:
        if self.local:
            return vars(Levels(self.types, self.widths, local=self.local))
        return vars(self)

    def parts(self) -> list[Delayed]:
        """The shards, in a form that the active scheduler can use."""
        client = active_client()
        on_this_cluster = client is not None and client.id == self.client_id
        if self.local is None:
            if self.client_id and not on_this_cluster:
                raise CrossedError(
                    "This model's level tables are on a cluster whose client is closed or not the "
                    "active one. Save the model while that client is open, and load it here."
                )
            return self.shards
        large = sum(table.__sizeof__() for table in self.local) > _EMBED_BYTES
        if on_this_cluster or (client and self.folder and large):
            return self.shards
        return [graph.constant("level-tables", self.local)]

    @cached_property
    def indexed(self) -> IndexedTables:
        """The whole tables in this process."""
        return IndexedTables.of(self.whole())

    def whole(self) -> Tables:
        return self.local or Runner.current().fetch(graph.task("join-shards", join, self.parts()))

    def reduce(
        self, name: str, function: Callable[[Tables], _T], merge: Callable[[_T, _T], _T] = add
    ) -> _T:
        """Apply `function` to every shard where it is, and merge the results."""
        if self.local:
            return function(self.local)
        parts = [graph.task(name, function, shard) for shard in self.parts()]
        merged: _T = Runner.current().fetch(graph.tree(name, partial(reduce, merge), parts))
        return merged

    def frame(self, factor: int, columns: Columns) -> dd.DataFrame:
        """One factor as a Dask frame of `label` and these columns."""
        convert = partial(_to_frame, factor, self.types[factor].arrow, columns)
        parts = [graph.task("level-frame", convert, shard) for shard in self.parts()]
        return graph.frame("levels", parts, convert(no_tables(self.widths)))

    def matchers(self, schema: pa.Schema) -> list[Matcher]:
        """What matches the first columns of this schema to the fitted labels."""
        matchers = []
        for factor, fitted in enumerate(self.types):
            matcher = Matcher(schema.names[factor], fitted)
            if matcher.needs_spelling(schema.types[factor]):
                matcher = Matcher(matcher.name, fitted, self._spellings[factor])
            matchers.append(matcher)
        return matchers

    @cached_property
    def _spellings(self) -> Sequence[Spelling]:
        return self.reduce("spelling", _spell, _add_spellings)


def _spell(tables: Tables) -> list[Spelling]:
    return [spelling_of(table.labels) for table in tables]


def _add_spellings(one: list[Spelling], other: list[Spelling]) -> list[Spelling]:
    return list(map(add, one, other))


def _to_frame(factor: int, kind: pa.DataType, columns: Columns, tables: Tables) -> pd.DataFrame:
    table = tables[factor]
    return pd.DataFrame({"label": to_pandas(from_keys(table.labels, kind)), **columns(table)})
