"""Record filters, and the columns in folder names by which they skip whole files.

A filter has the list form that pandas and Dask take, or is an Arrow expression. A folder names a
column and its value, as in ``lake/year=2024/part.parquet``.
"""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from operator import and_, or_
from typing import Any, NamedTuple, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.formula.times.kinds import TIMESTAMP, converted
from dask_crossed.formula.times.texts import looks_like_date
from dask_crossed.sources.columns import find, fold
from dask_crossed.sources.files import File
from dask_crossed.sources.labels import as_whole_numbers, is_text
from dask_crossed.sources.lakes.text_times import (
    ORDERS,
    compared_as_times,
    is_spelt_otherwise,
    spells_time,
)

_NULL = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_ISO_DATE = re.compile(r"\d{4}[-/.]\d\d[-/.]\d\d([ T].*)?")

Keys = dict[str, pa.Scalar]

Filters = Any  # [(column, op, value), ...], a list of such lists, or a pyarrow Expression

_NO_VIEW = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def keys_of(files: Sequence[File]) -> list[Keys]:
    """Those of the folders below the files' root."""
    return partition_keys([file.path[len(file.root) :] for file in files])


def partition_keys(paths: Sequence[str]) -> list[Keys]:
    """Each path's keys: integers if every folder spells one plainly, so 007 stays apart from 7."""
    texts = list(map(_parse, paths))
    columns = {}
    for name in dict.fromkeys(name for keys in texts for name in keys):
        column = pa.array([keys.get(name) for keys in texts], pa.string())
        numbers, all_numbers = as_whole_numbers(column)
        if all_numbers and numbers.null_count < len(numbers):
            column = numbers
        is_plain = all(map(_PLAIN_INTEGER.fullmatch, column.drop_null().to_pylist()))
        columns[name] = column.cast(pa.int64()) if is_plain else column
    return [{name: columns[name][i] for name in keys} for i, keys in enumerate(texts)]


def _parse(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}


class Digits(str):
    """A number as someone typed it, such as 09: it equals that text, and is ordered as a number."""


class _Comparison(NamedTuple):
    name: str
    op: str
    value: Any

    @classmethod
    def of(cls, name: str, op: str, value: Any) -> Self:
        if op in ("in", "not in") and isinstance(value, str | bytes):
            raise ValueError(f"{op!r} takes a list, such as [{value!r}]")
        return cls(name, op, pd.Timestamp(value) if isinstance(value, np.datetime64) else value)

    def check(self, table: pa.Table) -> None:
        """Against the first entry of its column."""
        column = table[find(self.name, table.column_names, " to filter on")]
        entry = next(filter(None, column[:100].to_pylist()), None)
        for value in self.value if _is_many(self.value) else [self.value]:
            if is_spelt_otherwise(value, entry):
                raise CrossedError(
                    f"Cannot apply the filters: column {self.name!r} holds dates as text, such as "
                    f"{entry!r}, and {value!r} is spelt otherwise. Write it as the column does."
                )

    def expression(self, schema: pa.Schema) -> pc.Expression:
        field = schema.field(find(self.name, schema.names, " to filter on"))
        is_number = isinstance(self.value, Digits) or type(self.value) in (int, float)
        if is_text(field.type) and is_number and self.op in ORDERS:
            column = pc.field(field.name).cast(pa.float64())
            return ORDERS[self.op](column, float(self.value))
        value = self.value
        if is_text(field.type) and isinstance(value, datetime.date):
            raise CrossedError(
                f"Cannot apply the filters: column {field.name!r} is text, as dates are in text "
                f"files, and the value is a {type(value).__name__}. Write it as text, spelt as "
                f"the column is, such as {str(value).removesuffix(' 00:00:00')!r}."
            )
        values = list(value) if _is_many(value) else [value]
        is_coded = pa.types.is_dictionary(field.type) and is_text(field.type.value_type)
        if (is_coded or is_text(field.type)) and values and all(map(spells_time, values)):
            column = pc.field(field.name)
            return compared_as_times(
                column.cast(pa.string()) if is_coded else column, self.op, values
            )
        if pa.types.is_integer(field.type) or pa.types.is_floating(field.type):
            numbers = list(map(_number, values))
            if field.type == pa.float32():  # as in pandas, 0.1 is the column's own 0.1
                numbers = [
                    pa.scalar(x, field.type).as_py() if isinstance(x, float) else x for x in numbers
                ]
            if pa.types.is_floating(field.type) and 0 in numbers:  # Arrow's sets tell these apart
                numbers += [0.0, -0.0]
            value = numbers if _is_many(value) else numbers[0]
        elif pa.types.is_date(field.type) or pa.types.is_timestamp(field.type):
            times = [_time(each, field) for each in values]
            value = _held_by(field.type, times) if _is_many(value) else times[0]
        return pq.filters_to_expression([(field.name, self.op, value)])

    def holds(self, key: pa.Scalar) -> bool:
        """The key is taken in the type of the value that it is compared with: month=01 equals 1."""
        example = next(iter(self.value), None) if _is_many(self.value) else self.value
        with _misfits():
            is_word = isinstance(example, str) and isinstance(_number(example), str)
            if is_word or isinstance(example, datetime.date | bool | int | float):
                key = key.cast(pa.string()).cast(pa.scalar(example).type)
            self.check(table := pa.table({self.name: pa.repeat(key, 1)}))
            return len(table.filter(self.expression(table.schema))) == 1

    def may_keep_nan(self, schema: pa.Schema) -> bool:
        kind = schema.types[find(self.name, schema.names, " to filter on")]
        return bool(pa.types.is_floating(kind)) and self.op in ("!=", "in", "not in")


@dataclass(frozen=True)
class Filter:
    """An OR of ANDs of terms, or an expression. An AND without terms keeps every record."""

    alternatives: tuple[tuple[_Comparison, ...], ...] = ((),)
    expression: pc.Expression | None = None

    @classmethod
    def of(cls, filters: Filters) -> Self:
        if isinstance(filters, pc.Expression):
            return cls(expression=filters)
        if filters is None or filters == []:
            return cls()
        try:
            nested = [filters] if isinstance(filters[0][0], str) else filters
            found = tuple(tuple(_Comparison.of(*term) for term in terms) for terms in nested)
            pq.filters_to_expression(found)
            return cls(found)
        except (TypeError, ValueError, IndexError, KeyError, pa.ArrowException) as error:
            raise CrossedError(
                f"Cannot understand filters={filters!r}: {first_line(error)}. Write them as "
                "[('year', '>=', 2020), ...]."
            ) from None

    @property
    def keeps_none(self) -> bool:
        return not self.alternatives

    @property
    def keeps_all(self) -> bool:
        return self.expression is None and not all(self.alternatives)

    def given(self, keys: Keys) -> Self:
        """What is left to test in a file, given its folder names."""
        left = (
            tuple(term for term in terms if term.name not in keys)
            for terms in self.alternatives
            if all(term.holds(keys[term.name]) for term in terms if term.name in keys)
        )
        return type(self)(tuple(left), self.expression)

    def mentions(self, names: Sequence[str]) -> list[str]:
        """Those of these columns that it may look at."""
        if self.expression is None:
            return [name for name in names if fold(name) in map(fold, self.names)]
        text = str(self.expression)
        return [name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]

    def columns(self, names: Sequence[str], where: str) -> list[str]:
        """As `mentions`, but a term's column must be among them."""
        found = [names[find(name, names, f" to filter on in {where}")] for name in self.names]
        return list(dict.fromkeys(found)) or self.mentions(names)

    @property
    def names(self) -> list[str]:
        """The columns that its terms name."""
        return [] if self.keeps_all else [t.name for terms in self.alternatives for t in terms]

    def doubts(self, name: str, texts: Sequence[str]) -> Iterator[str]:
        """Where it orders dates in a column with such texts, and those do not sort as dates do."""
        for term in (term for terms in self.alternatives for term in terms):
            if fold(term.name) == fold(name) and term.op in ORDERS and isinstance(term.value, str):
                dates = filter(looks_like_date, (term.value, *texts))
                if odd := next((x for x in dates if not _ISO_DATE.fullmatch(x.strip())), None):
                    yield (
                        f"The filter on {name!r} compares dates as text, and those like {odd!r} "
                        "do not sort by time, so it may keep the wrong records. Write the column "
                        "and the value like 2024-01-31, or convert the column and filter the frame."
                    )

    def for_statistics(self, schema: pa.Schema) -> pc.Expression:
        """What a row group's least and greatest values may rule out. They leave NaN out."""
        if self.expression is not None:
            kinds = (schema.field(name).type for name in self.mentions(schema.names))
            return pc.scalar(True) if any(map(pa.types.is_floating, kinds)) else self.expression
        safe = ([t for t in terms if not t.may_keep_nan(schema)] for terms in self.alternatives)
        return _joined(list(safe), schema)

    def apply(self, table: pa.Table) -> pa.Table:
        if self.keeps_all:
            return table
        # Arrow cannot filter string views.
        fields = [field.with_type(_NO_VIEW.get(field.type, field.type)) for field in table.schema]
        table = table.cast(pa.schema(fields))
        for term in chain(*self.alternatives):
            term.check(table)
        with _misfits():
            own = _joined(self.alternatives, table.schema)
            return table.filter(own if self.expression is None else self.expression)


@contextmanager
def _misfits() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowNotImplementedError, pa.ArrowTypeError, pa.ArrowInvalid) as error:
        raise CrossedError(
            f"Cannot apply the filters: {first_line(error)}. Compare each column with values of "
            "its own type."
        ) from None


def _joined(alternatives: Sequence[Sequence[_Comparison]], schema: pa.Schema) -> pc.Expression:
    each = (
        [term.expression(schema) for term in terms] or [pc.scalar(True)] for terms in alternatives
    )
    return reduce(or_, [reduce(and_, terms) for terms in each] or [pc.scalar(False)])


def _is_many(value: object) -> bool:
    return isinstance(value, list | tuple | set)


def _time(value: object, field: pa.Field) -> object:
    """A text, a date or a time without a zone is taken in the column's zone."""
    if not isinstance(value, str | datetime.date) or getattr(value, "tzinfo", None):
        return value
    zone = getattr(field.type, "tz", None)
    given = pa.array([str(value) if zone else value])
    kind = f"{TIMESTAMP} {zone}" if zone else TIMESTAMP
    time = converted(given, kind, f"The filter on {field.name!r}")
    # In the column's own type, row groups can be ruled out.
    same = time.cast(field.type, safe=False)
    return same[0] if same.cast(time.type, safe=False).equals(time) else time[0]


def _held_by(kind: pa.DataType, times: Sequence[object]) -> pa.Array:
    """Those of these times that a column of this type could hold."""
    held = [time for time in times if not isinstance(time, pa.Scalar) or time.type == kind]
    return pa.array(held, kind)


def _number(value: object) -> object:
    """Digits as a number, and anything else as it is."""
    return int(value) if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,18}", value) else value
