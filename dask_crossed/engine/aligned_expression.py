"""Lazy results that Dask knows to line up with the frame they were made from.

Dask aligns two frames by shuffling on the index, unless it sees that they share their partitions.
Where the index repeats, as in most lakes, ``frame.assign(x=result)`` then mixes up records in
silence. Anything made with `from_delayed` would suffer that, and Dask has no public way round it.

This file subclasses Dask's private classes, so only `internals.aligned` imports it, on use.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field

import dask.dataframe as dd
import pandas as pd
from dask._collections import new_collection
from dask._expr import Expr
from dask.dataframe.dask_expr._cumulative import CumulativeAggregations
from dask.dataframe.dask_expr._expr import Partitions
from dask.delayed import Delayed

from dask_crossed.engine.graph import identity, no_records, repeatable_keys


def _read_anew(frame: dd.DataFrame) -> list[Delayed]:
    """Under the frame's own keys, each partition would wait in memory until its last use."""
    copy = frame.map_partitions(identity, meta=no_records(frame), enforce_metadata=False)
    parts: list[Delayed] = new_collection(copy.expr.fuse()).to_delayed(optimize_graph=False)
    return parts


@dataclass(frozen=True)
class Plan:
    """How to make the result of a frame, once its partitions are settled."""

    frame: dd.DataFrame
    build: Callable[..., dd.DataFrame]
    meta: pd.DataFrame
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def result(self) -> dd.DataFrame:
        aligned = _Aligned(self.frame.expr, self, False)  # type: ignore[no-untyped-call]
        frame: dd.DataFrame = new_collection(aligned)
        return frame

    def lower(self, frame: Expr, picked: bool) -> object:
        settled = new_collection(frame.lower_completely())
        whole = (lambda: _read_anew(self.frame.optimize(fuse=False))) if picked else None
        # Dask lowers more than once, also on the scheduler, and expects the same keys.
        with repeatable_keys(self.token, frame._name, picked):
            return self.build(settled, _read_anew(settled), whole).expr


class _Aligned(CumulativeAggregations):
    """A cumulative sum is the one step that Dask takes for aligned but not for partition-wise."""

    _parameters = ["frame", "plan", "picked"]  # noqa: RUF012

    @property
    def _meta(self) -> pd.DataFrame:
        return self.plan.meta

    @property
    def _projection_columns(self) -> object:
        """Columns that every reader of the frame must keep, or their partitions could differ."""
        return self.frame.columns

    def _divisions(self) -> object:
        return self.frame.divisions

    def _simplify_up(self, parent: Expr, dependents: object) -> object:
        """A choice of partitions must reach the files before Dask joins them. No other passes."""
        if isinstance(parent, Partitions):
            some = Partitions(self.frame, parent.partitions)
            return _Aligned(some, self.plan, True)  # type: ignore[no-untyped-call]
        return None

    def _lower(self) -> object:
        return self.plan.lower(self.frame, self.picked)
