"""What `by` says, and which segment each record is in."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Codes, Ints
from dask_crossed.errors import CrossedError
from dask_crossed.formula.parsing.syntax import Name, Node, parse
from dask_crossed.formula.times.functions import TIME_FUNCTIONS, TimeFunction
from dask_crossed.levels.index import Keys, cell_codes
from dask_crossed.sources.batches import in_one_piece, label_keys
from dask_crossed.sources.columns import Column, Kind
from dask_crossed.sources.labels import LabelType

# Routing numbers them in 16 bits.
MOST_SEGMENTS = 10_000

# A column's name or a function of time, or a list of those.
By = str | int | Sequence[str | int]
# A segment's labels in key form, one for each entry of `by`.
SegmentKey = tuple[int | bytes, ...]


class TooManySegmentsError(Exception):
    """Tasks return this. Raised, it would leave an alarm in a worker's log."""


class Labelled(NamedTuple):
    """The segments of some records.

    Attributes
    ----------
    codes
        Each record's position among the `keys`. One past the last means that it has no label.
    counts
        How many records have each of those codes.
    """

    keys: list[SegmentKey]
    codes: Codes
    counts: Ints
    types: tuple[LabelType, ...]


@dataclass(frozen=True)
class Segmenting:
    """The entries of `by`, and the column that each is read from. There may be none."""

    names: tuple[str, ...]
    columns: tuple[Column, ...]
    missing: str

    @classmethod
    def of(cls, by: By | None, missing: str) -> Self:
        if by is None:
            return cls((), (), missing)
        entries = list(by) if isinstance(by, list | tuple) else [by]
        if not entries or not all(isinstance(entry, str | int) for entry in entries):
            raise CrossedError(
                "by is a column's name, a function of time such as 'week(ts)', or a list of one or "
                "more of those. For anything else, add it to the data as a column."
            )
        distinct = list(dict.fromkeys(entries))
        return cls(tuple(map(str, distinct)), tuple(map(_column, distinct)), missing)

    def labelled(self, table: pa.Table) -> Labelled:
        """Of a table that ends in the `columns`."""
        arrays, types = [], []
        for i, column in enumerate(self.columns, -len(self.columns)):
            field, entries = table.field(table.num_columns + i), table.columns[i]
            keys, label_type = label_keys(_periods_as_times(in_one_piece(entries)), column, field)
            if keys.null_count and self.missing == "error":
                raise CrossedError(
                    f"Column {field.name!r} has missing entries, so some records are in no "
                    "segment. Fill them, or use missing='drop' to leave those records out."
                )
            arrays.append(keys)
            types.append(label_type)
        if any(array.null_count for array in arrays):
            has_label = reduce(pc.and_, (array.is_valid() for array in arrays))
            found, some = _distinct([array.filter(has_label) for array in arrays])
            codes = np.full(len(table), len(found), np.int32)
            codes[has_label.to_numpy(zero_copy_only=False)] = some
        else:
            found, codes = _distinct(arrays)
        return Labelled(found, codes, np.bincount(codes, minlength=len(found) + 1), tuple(types))


def _periods_as_times(entries: pa.Array) -> pa.Array:
    """A period of pandas goes by its start, as the number that is stored would tell nothing."""
    if getattr(entries.type, "extension_name", None) != "pandas.period":
        return entries
    return pa.array(entries.to_pandas().dt.start_time)


def _distinct(arrays: Sequence[pa.Array]) -> tuple[list[SegmentKey], Codes]:
    """The combinations of these keys, and each record's position among them."""
    if not len(arrays[0]):
        return [], np.empty(0, np.int32)
    keys = list(map(Keys, arrays))
    codes, count = cell_codes(keys)
    member = np.full(count, -1)
    member[codes] = np.arange(len(codes))
    if not (is_used := member >= 0).all():  # as a category may not be
        member, codes = member[is_used], (is_used.cumsum(dtype=np.int32) - 1)[codes]
    if len(member) > MOST_SEGMENTS:
        raise TooManySegmentsError
    return list(zip(*(some.take(member).to_pylist() for some in keys), strict=True)), codes


def _column(entry: Hashable) -> Column:
    """A name is taken as it is, unless it starts as a function of time does, or with a backtick."""
    starts = ("`", *(f"{function}(" for function in TIME_FUNCTIONS))
    if not (isinstance(entry, str) and entry.startswith(starts)):
        return Column(entry, Kind.LABEL, has_fractions=True)
    node: Node = parse(entry)
    functions: list[TimeFunction] = []
    while function := TimeFunction.of(node):
        functions, node = [function, *functions], function.argument
    if not isinstance(node, Name):
        raise CrossedError(
            f"Cannot make segments by {entry}. A function of time takes a column, or another such "
            "function. For several labels give a list, and for a calculation add a column."
        )
    derive = partial(_derived, functions) if functions else None
    return Column(node.name, Kind.LABEL, derive=derive, has_fractions=True)


def _derived(functions: Sequence[TimeFunction], entries: pa.Array) -> pa.Array:
    return reduce(lambda times, function: function(times), functions, entries)
