"""Lazy results that Dask knows to line up with the frame they were made from.

Dask aligns two frames by shuffling on the index, unless it sees that they share their partitions.
Where the index repeats, as in most lakes, ``frame.assign(x=result)`` then mixes up records in
silence. Anything made with `from_delayed` would suffer that, and Dask has no public way round it.

This file subclasses Dask's private classes, so only `internals.aligned` imports it, on use.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import dask.dataframe as dd
import pandas as pd
from dask._collections import new_collection
from dask._expr import Expr
from dask.dataframe.dask_expr._cumulative import CumulativeAggregations
from dask.delayed import Delayed

from dask_crossed.engine.graph import identity, no_records
from dask_crossed.engine.runner import active_client


def _read_anew(frame: dd.DataFrame) -> list[Delayed]:
    """Under the frame's own keys, each partition would wait in memory until its last use."""
    copy = frame.map_partitions(identity, meta=no_records(frame), enforce_metadata=False)
    parts: list[Delayed] = _collection(copy.expr.fuse()).to_delayed(optimize_graph=False)
    return parts


def _collection(expr: Expr) -> dd.DataFrame:
    frame: dd.DataFrame = new_collection(expr)
    return frame


@dataclass
class Plan:
    """Builds once for each frame and cluster: Dask lowers twice and expects the same keys."""

    build: Callable[[dd.DataFrame, Callable[[], list[Delayed]]], dd.DataFrame]
    meta: pd.DataFrame
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    built: dict[tuple[str, str | None], Expr] = field(default_factory=dict)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[object, ...]:
        return Plan, (self.build, self.meta)

    def over(self, frame: dd.DataFrame) -> dd.DataFrame:
        return _collection(_Aligned(frame.expr, self))  # type: ignore[no-untyped-call]

    def lower(self, frame: Expr) -> Expr:
        client = active_client()
        key = frame._name, client.id if client else None
        if key not in self.built:
            settled = _collection(frame.lower_completely())
            self.built[key] = self.build(settled, partial(_read_anew, settled)).expr
        return self.built[key]


class _Aligned(CumulativeAggregations):
    """A cumulative sum is the one step that Dask takes for aligned but not for partition-wise."""

    _parameters = ["frame", "plan"]  # noqa: RUF012

    @property
    def _meta(self) -> pd.DataFrame:
        return self.plan.meta

    @property
    def _projection_columns(self) -> object:
        """Columns that every reader of the frame must keep, or their partitions could differ."""
        return self.frame.columns

    def _divisions(self) -> object:
        return self.frame.divisions

    def _simplify_up(self, parent: Expr, dependents: object) -> None:
        """The result's columns are not the frame's, so no choice of them passes through."""

    def _lower(self) -> object:
        return self.plan.lower(self.frame)
