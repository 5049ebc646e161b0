"""Lazy results that Dask knows to line up with the frame they were made from.

Dask aligns two frames by shuffling on the index, unless it sees that they share their partitions.
Where the index repeats, as in most lakes, ``frame.assign(x=result)`` then mixes up records in
silence. Anything made with `from_delayed` would suffer that, and Dask has no public way round it.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from dask._collections import new_collection
from dask.dataframe.dask_expr._cumulative import CumulativeAggregations
from dask.delayed import Delayed

from dask_crossed.graph import identity
from dask_crossed.passes.runner import active_client


def aligned(frame: Any, build: Callable[[Any], Any], meta: pd.DataFrame) -> Any:
    """``build(frame)``, which keeps each partition's index but may depend on other partitions.

    `build` is called once the optimizer has settled the frame's partitions, as it may join files.
    """
    return new_collection(_Aligned(frame.expr, _Plan(build, meta)))  # type: ignore[no-untyped-call]


def read_anew(frame: Any) -> list[Delayed]:
    """The partitions of the frame that `build` gets, under keys of their own.

    Under the frame's keys, each would wait in memory from its first use until its last.
    """
    copy = frame.map_partitions(identity, meta=frame._meta, enforce_metadata=False)
    parts: list[Delayed] = new_collection(copy.expr.fuse()).to_delayed(optimize_graph=False)
    return parts


@dataclass
class _Plan:
    """Builds once for each frame and cluster: Dask lowers twice and expects the same keys."""

    build: Callable[[Any], Any]
    meta: pd.DataFrame
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    built: dict[tuple[str, str | None], Any] = field(default_factory=dict)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Any, ...]:
        return _Plan, (self.build, self.meta)

    def lower(self, frame: Any) -> Any:
        client = active_client()
        key = frame._name, client.id if client else None
        if key not in self.built:
            self.built[key] = self.build(new_collection(frame.lower_completely())).expr
        return self.built[key]


class _Aligned(CumulativeAggregations):
    """A cumulative sum is the one step that Dask takes for aligned but not for partition-wise."""

    _parameters = ["frame", "plan"]  # noqa: RUF012

    @property
    def _meta(self) -> Any:
        return self.plan.meta

    @property
    def _projection_columns(self) -> Any:
        """Columns that every reader of the frame must keep, or their partitions could differ."""
        return self.frame.columns

    def _divisions(self) -> Any:
        return self.frame.divisions

    def _simplify_up(self, parent: Any, dependents: Any) -> None:
        """The result's columns are not the frame's, so no choice of them passes through."""

    def _lower(self) -> Any:
        return self.plan.lower(self.frame)
