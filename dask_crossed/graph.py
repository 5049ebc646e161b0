"""Building Dask graphs whose tasks have readable names."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
from dask.delayed import Delayed, delayed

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
    return task(name, partial(_same, value))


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
        return dd.from_delayed(
            list(parts), meta, divisions, prefix=f"crossed-{name}", verify_meta=False
        )


def _same(value: object) -> object:
    return value
