"""A formula's functions of time: as.Date, as.POSIXct, and parts such as the month."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Floats, decoded
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.formula.parsing.arguments import options, text
from dask_crossed.formula.parsing.syntax import Call, Node
from dask_crossed.formula.times.kinds import (
    DATE,
    converted,
    in_zone,
    kind_of,
    local_clock,
    to_numbers,
    zone_of,
)
from dask_crossed.formula.times.zones import CALENDAR, PER_SECOND, SECONDS_A_DAY, zone_named


def _monday(clock: pa.Array) -> pa.Array:
    """A week goes by its first day, as its number would come again each year."""
    ticks = clock.view(pa.int64()).to_numpy()
    days = ticks // (SECONDS_A_DAY * PER_SECOND[clock.type.unit])
    return pa.array(((days + 3) // 7 * 7 - 3).astype(np.int32)).view(pa.date32())  # 0 is a Thursday


_PARTS = {
    "year": pc.year,
    "quarter": pc.quarter,
    "month": pc.month,
    "week": _monday,
    "day": pc.day,
    "weekday": lambda clock: pc.day_of_week(clock, count_from_zero=False),
    "hour": pc.hour,
}
_OPTIONS = {"as.Date": ("format", "origin"), "as.POSIXct": ("tz", "format", "origin")}
TIME_FUNCTIONS = (*_OPTIONS, *_PARTS)


@dataclass(frozen=True)
class TimeFunction:
    """A call of as.Date, of as.POSIXct, or for a part such as the month."""

    call: Call
    format: str | None = None
    origin: str | None = None
    tz: str | None = None

    @classmethod
    def of(cls, node: Node) -> Self | None:
        """The function that this node calls, if it is one of time."""
        if not (isinstance(node, Call) and node.function in TIME_FUNCTIONS):
            return None
        given = options(node, _OPTIONS.get(node.function, ()))
        return cls(node, **{name: text(value) for name, value in given.items()})

    @property
    def argument(self) -> Node:
        return self.call.arguments[0]

    def __call__(self, column: pa.Array) -> pa.Array:
        name, kind = str(self.argument), kind_of(column)
        if self.call.function == "as.Date":
            if self.origin and not kind:
                start = to_numbers(converted(pa.array([self.origin]), DATE, "The origin"))
                days = self._since(start, column, "days", SECONDS_A_DAY)
                return pa.array(np.floor(days).astype(np.int32)).view(pa.date32())
            return converted(column, DATE, name, self.format)
        if self.call.function == "as.POSIXct":
            zone = self.tz or zone_of(kind or "") or "UTC"
            zone_named(zone)  # which refuses one that is not known
            if self.origin and not kind:  # as in R, the origin is in UTC whatever the zone
                start = to_numbers(in_zone(pa.array([self.origin]), "UTC", "The origin", None))
                ticks = np.round(self._since(start, column, "seconds", 1) * PER_SECOND["us"])
                return pa.array(ticks.astype(np.int64)).view(pa.timestamp("us", zone))
            return in_zone(decoded(column), zone, name, self.format)
        is_time_of_day = pa.types.is_time(column.type) and self.call.function == "hour"
        return _PARTS[self.call.function](column if is_time_of_day else local_clock(column, name))

    def _since(self, start: Floats, column: pa.Array, unit: str, seconds_each: int) -> Floats:
        """The days or the seconds since 1970, from those since the start."""
        try:
            counts = decoded(column).cast(pa.float64(), safe=False).to_numpy()
        except pa.ArrowException as error:
            raise CrossedError(
                f"{self.call} needs numbers of {unit}: {first_line(error)}."
            ) from None
        total: Floats = start + counts
        is_inside = (total >= CALENDAR[0] / seconds_each) & (total < CALENDAR[1] / seconds_each)
        if not is_inside.all():
            raise CrossedError(
                f"{self.call} takes {counts[~is_inside][0]:.15g} for {unit}, which is outside the "
                f"years 1 to 9999. For Unix seconds write as.POSIXct({self.argument}, origin="
                "'1970-01-01'), and for milliseconds divide by 1000 first."
            )
        return total
