"""Between UTC's clock and a zone's. Both are timestamps without a zone.

The rules come from `zoneinfo`. Arrow reads only the changes that a zone's file lists one by one,
which end in 2037 at the latest, and not the rule for the years after them.
"""

import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache, partial
from itertools import pairwise
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Ints
from dask_crossed.errors import CrossedError

SECONDS_A_DAY = 86_400
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# The start of the year 1 and the end of 9999, in seconds since 1970.
CALENDAR = (-62_135_596_800, 253_402_300_800)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OFFSET = re.compile(r"([+-])([01]\d|2[0-3]):?([0-5]\d)?:?([0-5]\d)?")


def zone_named(name: str) -> tzinfo:
    """The zone of a name such as Europe/Zurich, or of an offset such as +01:00."""
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if offset := _OFFSET.fullmatch(name):
        sign, *parts = offset.groups("0")
        hours, minutes, seconds = (int(sign + part) for part in parts)
        return timezone(timedelta(hours=hours, minutes=minutes, seconds=seconds))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise CrossedError(
            f"The time zone {name[:60]!r} is not known. Use a name such as 'America/New_York', or "
            "an offset such as '-05:00'."
        ) from None


# Each batch asks about much the same days. This many are 180 years of them.
@lru_cache(2**16)
def offset_at(zone: tzinfo, second: int) -> int:
    """How many seconds a zone is ahead of UTC, at this second since 1970."""
    second = min(max(second, CALENDAR[0] + SECONDS_A_DAY), CALENDAR[1] - SECONDS_A_DAY - 1)
    offset = (_EPOCH + timedelta(seconds=second)).astimezone(zone).utcoffset()
    assert offset is not None
    return int(offset.total_seconds())


def from_utc(utc: pa.Array, zone: str) -> pa.Array:
    """What the zone's clocks showed at these times."""
    ticks, per_second = _ticks(utc), PER_SECOND[utc.type.unit]
    seconds = ticks // per_second
    changes, offsets = _changes(seconds, zone_named(zone))
    return _like(utc, ticks + offsets[np.searchsorted(changes, seconds, "right")] * per_second)


def to_utc(clock: pa.Array, zone: str) -> pa.Array:
    """A time that the clocks showed twice is the first. One that they skipped is the gap's end."""
    ticks, per_second = _ticks(clock), PER_SECOND[clock.type.unit]
    seconds = ticks // per_second
    changes, offsets = _changes(seconds, zone_named(zone))
    period = np.searchsorted(changes + offsets[:-1], seconds, "right")
    starts = np.append(np.iinfo(np.int64).min, changes * per_second)
    return _like(clock, np.maximum(ticks - offsets[period] * per_second, starts[period]))


def _changes(seconds: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The seconds at which the offset changes near these; and the offsets before, between, after.

    `zoneinfo` takes one time a call, so it is asked for each day and not for each record. No zone
    changes twice in a day, or is a whole day from UTC.
    """
    offset = partial(offset_at, zone)
    if isinstance(zone, timezone) or not len(seconds):
        return np.zeros(0, np.int64), np.array([offset(0)], np.int64)
    days = pc.unique(seconds // SECONDS_A_DAY).to_numpy()
    midnights = (np.unique(np.add.outer(days, [-1, 0, 1, 2])) * SECONDS_A_DAY).tolist()
    changes, offsets = [], [offset(midnights[0])]
    for start, end in pairwise(midnights):
        if (after := offset(end)) != offsets[-1]:
            between = range(start, end)
            changes.append(start + bisect_left(between, True, key=lambda x: offset(x) == after))
            offsets.append(after)
    return np.array(changes, np.int64), np.array(offsets, np.int64)


def _ticks(times: pa.Array) -> Ints:
    return np.asarray(times.view(pa.int64()).fill_null(0).to_numpy())


def _like(times: pa.Array, ticks: Ints) -> pa.Array:
    return pa.array(ticks, mask=times.is_null().to_numpy(zero_copy_only=False)).view(times.type)
