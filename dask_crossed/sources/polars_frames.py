"""Polars frames as Arrow tables. Polars is no dependency, so it is never imported."""

import sys
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Wanted, choose

_MOST_DIGITS = 38


def wanted_only(frame: Any, wanted: Wanted) -> Any:
    """The frame without its other columns, which Arrow may be unable to hold."""
    names = frame.columns
    return frame[[names[i] for i in sorted(set(choose(names, wanted)))]]


def to_arrow(frame: Any) -> pa.Table:
    """Arrow has no integers of 128 bits, so they become decimals."""
    polars = sys.modules["polars"]
    for name, kind in frame.schema.items():
        if "Int128" not in repr(kind):
            continue
        if kind.is_nested():  # no such column can serve, and this one gets the same error
            frame = frame.with_columns(polars.lit([], polars.List(polars.Int64)).alias(name))
            continue
        try:
            frame = frame.with_columns(frame[name].cast(polars.Decimal(_MOST_DIGITS, 0)))
        except polars.exceptions.PolarsError:
            raise CrossedError(
                f"Column {name!r} holds integers of more than {_MOST_DIGITS} digits. Cast it to "
                "strings if they are labels, or else to floats."
            ) from None
    return pa.table(frame)


def batches(lazy: Any, names: list[str]) -> Iterable[pa.Table]:
    """These columns of a lazy frame, a part at a time if this Polars can stream."""
    narrow = lazy.select(names)
    can_stream = hasattr(narrow, "collect_batches")
    return map(to_arrow, narrow.collect_batches() if can_stream else [narrow.collect()])
