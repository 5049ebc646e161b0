"""From the tables that a file stores, in any format, to the wanted columns and records."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce

import pyarrow as pa

from dask_crossed.arrays import entry_type
from dask_crossed.sources.batches import meant_type
from dask_crossed.sources.columns import Column, Kind, Wanted, choose, find, spelt
from dask_crossed.sources.files import File
from dask_crossed.sources.frames import match_time_units
from dask_crossed.sources.labels import (
    common_type,
    is_float_or_decimal,
    may_be_fractional,
    shown_type,
)
from dask_crossed.sources.lakes.filters import Filter, Keys, keys_of

_TIME_UNITS = ("s", "ms", "us", "ns")
# In a field's metadata: every file stores this covariate with categories in an order of its own.
CATEGORICAL = b"categorical"


@dataclass(frozen=True)
class Selection:
    """What to take from one file, which `where` names.

    Attributes
    ----------
    declared
        The types of the whole lake, if its timestamps must be brought to one unit.
    """

    where: str
    keys: Keys = field(default_factory=dict)
    filter: Filter = field(default_factory=Filter)
    columns: tuple[Column, ...] = ()
    declared: pa.Schema | None = None

    @property
    def names(self) -> list[str]:
        return [str(column.name) for column in self.columns]

    def spell(self, stored: Sequence[str]) -> list[str]:
        """The wanted names as this file has them."""
        known = self._known(stored)
        return [known[find(name, known, f" in {self.where}")] for name in self.names]

    def needs(self, stored: Sequence[str]) -> list[str]:
        """Which of the file's columns to read."""
        used = [*self.spell(stored), *self.filter.columns(self._known(stored), self.where)]
        return [name for name in dict.fromkeys(used) if name in stored]

    def types(self, stored: pa.Schema) -> list[pa.DataType]:
        return [
            meant_type(stored.field(name)) if name in stored.names else self.keys[name].type
            for name in self.spell(stored.names)
        ]

    def __call__(self, table: pa.Table) -> pa.Table:
        """The wanted part of a table that has the columns which it `needs`."""
        if table.column_names != self.names or not self.filter.keeps_all:
            names = self.spell(table.column_names)
            for name in {*names, *self.filter.columns(self._known(table.column_names), self.where)}:
                if name not in table.column_names:
                    table = table.append_column(name, pa.repeat(self.keys[name], len(table)))
            table = self.filter.apply(table).select(names).rename_columns(self.names)
        return match_time_units(table, self.declared) if self.declared else table

    def _known(self, stored: Sequence[str]) -> list[str]:
        return [*stored, *(key for key in self.keys if key not in stored)]


def possible_files(files: Sequence[File], condition: Filter) -> list[tuple[File, Keys]]:
    """Those that their folders' keys do not rule out; or else the first, to show the columns."""
    keyed = list(zip(files, keys_of(files), strict=True))
    return [pair for pair in keyed if not condition.given(pair[1]).keeps_none] or keyed[:1]


def chosen(
    stored: pa.Schema, keys: Iterable[str], wanted: Wanted, path: str | None = None
) -> tuple[Column, ...]:
    """The wanted columns under their own names. Keys and a stored index come last in a guess."""
    index = (stored.pandas_metadata or {}).get("index_columns", [])
    unnamed = ("__index_level_", "__null_dask")
    named = [name for name in stored.names if not name.startswith(unnamed)]
    columns = [name for name in named if name not in index]
    beside = [*(name for name in named if name in index), *(k for k in keys if k not in named)]
    positions = choose(columns, wanted, beside, f" in {path}" if path else "")
    return spelt(wanted, [[*columns, *beside][i] for i in positions])


def common_schema(columns: Wanted, found: Sequence[Sequence[pa.DataType]]) -> pa.Schema:
    """Types that hold the columns of every file, given each file's. Numbers are float64."""
    fields = []
    for column, types in zip(columns, zip(*found, strict=True), strict=True):
        name = str(column.name)
        if _is_float(column, types):
            fields.append((name, pa.float64()))
            continue
        kinds = list(dict.fromkeys(map(shown_type, types)))
        units = [kind.unit for kind in kinds if pa.types.is_timestamp(kind)]
        finest = max(units, key=_TIME_UNITS.index, default=None)
        kinds = [pa.timestamp(finest, k.tz) if pa.types.is_timestamp(k) else k for k in kinds]
        has_categories = column.kind is Kind.COVARIATE and all(map(pa.types.is_dictionary, types))
        common = reduce(partial(common_type, name=name), kinds)
        fields.append(
            pa.field(name, common, metadata={CATEGORICAL: b""} if has_categories else None)
        )
    return pa.schema(fields)


def _is_float(column: Column, types: Sequence[pa.DataType]) -> bool:
    if column.kind is Kind.QUANTITY:
        return not any(pa.types.is_temporal(shown_type(kind)) for kind in types)
    if column.kind is Kind.LABEL and not column.derive:
        return column.has_fractions and any(map(may_be_fractional, types))
    return column.kind is Kind.NUMBER or any(map(is_float_or_decimal, map(entry_type, types)))
