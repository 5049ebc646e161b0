"""Building Dask graphs whose tasks have readable names."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
from dask._collections import new_collection
from dask.dataframe.dask_expr.io._delayed import FromDelayed
from dask.delayed import Delayed, delayed
from dask.task_spec import Alias

_FAN_IN = 3
_MAX_WAVES = 16


def task(name: str, function: Callable[..., Any], *needs: Delayed | list[Delayed]) -> Delayed:
    """One call of `function` on the results of `needs`.

    Bind constants into `function` with `functools.partial`, where Dask does not search them.
    """
    key = f"crossed-{name}-{uuid.uuid4().hex}"
    result: Delayed = delayed(function, name=name, pure=False)(*needs, dask_key_name=key)
    return result


def constant(name: str, value: object) -> Delayed:
    """A value that travels in the graph."""
    return task(name, partial(identity, value))


def tree(name: str, merge: Callable[[list[Any]], Any], parts: Sequence[Delayed]) -> Delayed:
    """Merge neighbours, level by level, until one result is left."""
    level = list(parts)
    while len(level) > 1:
        groups = [level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN)]
        level = [task(name, merge, group) if len(group) > 1 else group[0] for group in groups]
    return level[0]


def waves(
    name: str, merge: Callable[[list[Any]], Any], parts: Sequence[Delayed], width: int
) -> Delayed:
    """As `tree`, for large results made `width` at a time: each wave joins a running result.

    Memory then does not grow with the number of waves. Many waves would merge too often.
    """
    if len(parts) > _MAX_WAVES * width:
        return tree(name, merge, parts)
    merged: list[Delayed] = []
    for start in range(0, len(parts), width):
        merged = [tree(name, merge, [*merged, *parts[start : start + width]])]
    return merged[0]


def frame(name: str, parts: Sequence[Delayed], meta: Any, divisions: Any = None) -> Any:
    """A Dask frame of these partitions, with their types left as they are."""
    with dask.config.set({"dataframe.convert-string": False}):
        made = dd.from_delayed(
            list(parts), meta, divisions, prefix=f"crossed-{name}", verify_meta=False
        )
    return new_collection(_FromTasks(*made.expr.operands))  # type: ignore[no-untyped-call]


def frame_of_calls(name: str, calls: Sequence[Callable[[], Any]], meta: Any) -> Any:
    """As `frame`, for partitions that need no other task: later steps can fuse with these."""
    # The same calls may give other records later, so each frame gets keys of its own.
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            _call,
            calls,
            args=[uuid.uuid4().hex],
            meta=meta,
            label=f"crossed-{name}",
            enforce_metadata=False,
        )


def _call(function: Callable[[], Any], _: str) -> Any:
    return function()


class _FromTasks(FromDelayed):
    """Dask gives unverified partitions the wrong key, which breaks `.values` and `to_bag`.

    Verified ones count as roots, which a cluster places without regard to where their data are.
    """

    def _filtered_task(self, name: Any, index: int) -> Any:
        return Alias(name, (self.delayed_container._name, index))


def identity(value: object) -> object:
    """The value itself."""
    return value
