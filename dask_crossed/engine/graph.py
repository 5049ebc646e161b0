"""Building Dask graphs whose tasks have readable names."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Self, TypeVar

import dask.dataframe as dd
import pandas as pd
from dask.base import tokenize
from dask.dataframe.utils import make_meta
from dask.delayed import Delayed, delayed

_T = TypeVar("_T")

_FAN_IN = 3
_MAX_ROUNDS = 16
_TOKENS: ContextVar[Iterator[str]] = ContextVar("tokens")
_RANDOM_TOKENS = iter(lambda: uuid.uuid4().hex, None)


@contextmanager
def repeatable_keys(*seed: object) -> Iterator[None]:
    """Tasks made in this block get the same keys whenever it runs with the same seed."""
    before = _TOKENS.set(tokenize(seed, number) for number in itertools.count())
    try:
        yield
    finally:
        _TOKENS.reset(before)


def new_token() -> str:
    """A name that nothing else has."""
    return next(_TOKENS.get(_RANDOM_TOKENS))


def task(name: str, function: Callable[..., object], *needs: Delayed | Sequence[object]) -> Delayed:
    """One call of `function` on the results of `needs`, which are tasks or lists of them.

    Bind constants into `function` with `functools.partial`, where Dask does not search them.
    """
    key = f"crossed-{name}-{new_token()}"
    result: Delayed = delayed(function, name=name, pure=False)(*needs, dask_key_name=key)
    return result


def constant(name: str, value: object) -> Delayed:
    """A value that travels in the graph."""
    return task(name, partial(identity, value))


def tree(name: str, merge: Callable[[list[_T]], _T], parts: Sequence[Delayed]) -> Delayed:
    """Merge neighbours, level by level, until one result is left."""
    level = list(parts)
    while len(level) > 1:
        groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
        level = [task(name, merge, group) if len(group) > 1 else group[0] for group in groups]
    return level[0]


def running_merge(
    name: str, merge: Callable[[list[_T]], _T], parts: Sequence[Delayed], width: int
) -> Delayed:
    """As `tree`, for large results made `width` at a time: each round joins a running result.

    Memory then does not grow with the number of rounds. Many rounds would merge too often.
    """
    if len(parts) > _MAX_ROUNDS * width:
        return tree(name, merge, parts)
    merged: list[Delayed] = []
    for start in range(0, len(parts), width):
        merged = [tree(name, merge, [*merged, *parts[start : start + width]])]
    return merged[0]


def frame(
    name: str,
    parts: Sequence[Delayed],
    meta: pd.DataFrame,
    divisions: tuple[object, ...] | None = None,
) -> dd.DataFrame:
    """A Dask frame of these partitions, with their types left as they are."""
    return _unconverted(dd.from_delayed(list(parts), meta, divisions, prefix=f"crossed-{name}"))


def frame_of_calls(
    name: str, calls: Sequence[Callable[[], pd.DataFrame]], meta: pd.DataFrame
) -> dd.DataFrame:
    """As `frame`, for partitions that need no other task: later steps can fuse with these."""
    # The same calls may give other records later, so each frame gets keys of its own.
    made = dd.from_map(
        _call,
        calls,
        args=[uuid.uuid4().hex],
        meta=meta,
        label=f"crossed-{name}",
        enforce_metadata=False,
    )
    return _unconverted(made)


def _unconverted(frame: dd.DataFrame) -> dd.DataFrame:
    """A new frame without the step by which Dask turns objects into strings.

    The public switch for that step is a setting of the whole process, which other threads share.
    """
    is_converted = type(frame.expr).__name__ == "ArrowStringConversion"
    return dd.DataFrame(frame.expr.frame) if is_converted else frame


def no_records(frame: pd.DataFrame | dd.DataFrame) -> pd.DataFrame:
    """A pandas frame with this frame's columns, index and types."""
    return make_meta(frame) if isinstance(frame, dd.DataFrame) else frame.iloc[:0]


def _call(function: Callable[[], _T], _: str) -> _T:
    return function()


def identity(value: _T) -> _T:
    """The value itself."""
    return value


@dataclass(frozen=True)
class Largest:
    """Adding these keeps the larger."""

    value: float

    def __add__(self, other: Self) -> Self:
        return self if self.value >= other.value else other


def add_up(values: Sequence[Any]) -> Any:
    """Their sum. Tuples and lists are added item by item."""
    first = values[0]
    if not isinstance(first, tuple | list):
        return reduce(add, values)
    return getattr(type(first), "_make", type(first))(map(add_up, zip(*values, strict=True)))
