"""Adding up figures over records of any number, in one pass."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import dask.dataframe as dd
import pandas as pd

from dask_crossed.engine import graph
from dask_crossed.sources.inspecting import Frame

_T = TypeVar("_T")


def total(name: str, frame: Frame, function: Callable[[pd.DataFrame], _T], step: int) -> _T:
    """The sum of `function` over pieces of at most `step` records. A piece may be empty."""
    each = partial(_in_pieces, function, step)
    if not isinstance(frame, dd.DataFrame):
        return each(frame)
    parts = [graph.task(name, each, part) for part in frame.to_delayed()]
    found: _T = graph.tree(name, graph.add_up, parts).compute()
    return found


def _in_pieces(function: Callable[[pd.DataFrame], _T], step: int, frame: pd.DataFrame) -> _T:
    found = function(frame.iloc[:step])
    for start in range(step, len(frame), step):
        found = graph.add_up([found, function(frame.iloc[start : start + step])])
    return found
