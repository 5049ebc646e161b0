"""Where each covariate lies, before any transform.

A covariate is a column, or a *reading* of one: what a function of time such as ``hour(ts)`` or
``as.Date(text)`` makes of it. A reading needs its own mean, since text has none, and the hour of
the mean time is arbitrary.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.parsing.syntax import Name, Node, bare, children
from dask_crossed.formula.terms import Formula
from dask_crossed.formula.times.functions import TimeFunction
from dask_crossed.formula.times.kinds import MILLISECONDS_A_DAY

_NUMBER = "double"


@dataclass(frozen=True)
class Covariate:
    """A column of numbers or of times. Its fields are the saved format's.

    Attributes
    ----------
    kind, zone
        The Arrow type in whose units the figures are, and its time zone.
    n, mean
        How many records there are, and their mean. A row may stand for several.
    pair
        Its values, if it has no more than two.
    ends
        Its least and greatest value. None for a model that release 0.3.0 fitted.
    """

    name: str
    kind: str
    zone: str | None
    n: float
    mean: float
    pair: list[float]
    ends: list[float] | None = None

    @classmethod
    def of(cls, name: str, column: pa.Array, counts: Floats | None) -> Self | None:
        """None for a column that has no mean."""
        kind, zone = column.type, getattr(column.type, "tz", None)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            alias = _NUMBER
        elif pa.types.is_date(kind):
            alias, column = "date32", column.cast(pa.date32(), safe=False).cast(pa.int32())
        elif pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            alias = "timestamp[us]" if pa.types.is_timestamp(kind) else "duration[us]"
            column = column.cast(pa.type_for_alias(alias), safe=False).cast(pa.int64())
        else:
            return None
        x = column.cast(pa.float64(), safe=False).to_numpy()
        ends = [float(x.min()), float(x.max())]
        pair = sorted(set(ends)) if ((x == ends[0]) | (x == ends[1])).all() else []
        n = len(x) if counts is None else float(counts.sum())
        mean = float(np.average(x, weights=counts if n else None))
        return cls(name=name, kind=alias, zone=zone, n=n, mean=mean, pair=pair, ends=ends)

    def __add__(self, other: Self) -> Self:
        n, values = self.n + other.n, sorted({*self.pair, *other.pair})
        is_pair = self.pair and other.pair and len(values) <= 2
        mean = self.mean + (other.mean - self.mean) * other.n / (n or 1)
        least, *_, most = sorted([*(self.ends or ()), *(other.ends or ())])
        return replace(self, n=n, mean=mean, pair=values if is_pair else [], ends=[least, most])

    @property
    def is_number(self) -> bool:
        return self.kind == _NUMBER

    @property
    def arrow_type(self) -> pa.DataType:
        return pa.timestamp("us", self.zone) if self.zone else pa.type_for_alias(self.kind)

    def column(self, figures: list[float]) -> pa.Array:
        """These figures in the column's own type. Timestamps and durations are rounded to a µs."""
        if self.is_number:
            return pa.array(figures, pa.float64())
        if self.kind == "date32":  # date64 counts milliseconds, so a mean keeps its part of a day
            ticks = np.round(np.multiply(figures, MILLISECONDS_A_DAY)).astype(np.int64)
            return pa.array(ticks).view(pa.date64())
        return pa.array(np.round(figures).astype(np.int64)).cast(self.arrow_type)


def column_read(node: Node) -> str | None:
    """The column of which this node is a reading, if it is one."""
    if not (function := TimeFunction.of(node)):
        return None
    argument = bare(function.argument)
    return argument.name if isinstance(argument, Name) else column_read(argument)


def leaves(node: Node) -> Iterator[Node]:
    """The names and the outermost readings in an expression."""
    if isinstance(node, Name) or column_read(node):
        yield node
    else:
        yield from (leaf for child in children(node) for leaf in leaves(child))


def readings(formula: Formula) -> dict[str, Node]:
    """Those of a formula's variables and offsets, by their text."""
    nodes = (*formula.variables(), *formula.offsets)
    return {str(leaf): leaf for node in nodes for leaf in leaves(node) if column_read(leaf)}


def covariates_of(formula: Formula, scope: Scope, counts: Floats | None) -> list[Covariate]:
    """Those of a formula's columns and readings that have a mean."""
    columns = {name: scope.columns[name] for name in formula.columns(with_response=False)}
    columns |= {name: scope.levels(node) for name, node in readings(formula).items()}
    found = (Covariate.of(name, column, counts) for name, column in columns.items())
    return list(filter(None, found))


def merged_covariates(parts: Iterable[Covariate]) -> list[Covariate]:
    """One for each name."""
    merged: dict[str, Covariate] = {}
    for part in parts:
        merged[part.name] = merged[part.name] + part if part.name in merged else part
    return list(merged.values())
