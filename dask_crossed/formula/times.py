"""Dates, timestamps and durations: their kinds and zones, and a formula's functions of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.formula.arguments import options, text
from dask_crossed.formula.syntax import Call, Node
from dask_crossed.formula.time_texts import CLOCK, ZONED, parsed, split_zone

# The kinds of time, as a state spells them. A timestamp's zone follows it, after a space.
DATE, TIMESTAMP, DURATION = "date", "timestamp", "duration"
# Timestamps whose zone differs between parts of the data.
ANY_ZONE = f"{TIMESTAMP} *"
# Timestamps without a zone that are all at midnight, as pandas keeps dates. They count days.
MIDNIGHTS = "midnights"
SECONDS_A_DAY = 86_400
MILLISECONDS_A_DAY = 1000 * SECONDS_A_DAY

_PARTS = {
    "year": pc.year,
    "month": pc.month,
    "day": pc.day,
    "weekday": lambda clock: pc.day_of_week(clock, count_from_zero=False),
    "hour": pc.hour,
}
_OPTIONS = {"as.Date": ("format", "origin"), "as.POSIXct": ("tz", "format")}
TIME_FUNCTIONS = (*_OPTIONS, *_PARTS)

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def kind_of(column: pa.Array) -> str | None:
    """None if it holds no times. A time of day is the duration since midnight."""
    stored = _entry_type(column)
    if pa.types.is_timestamp(stored):
        return f"{TIMESTAMP} {stored.tz or ''}".strip()
    if pa.types.is_date(stored):
        return DATE
    return DURATION if pa.types.is_duration(stored) or pa.types.is_time(stored) else None


@dataclass(frozen=True)
class TimeKinds:
    """The kind of each column that holds times in some records.

    Attributes
    ----------
    is_only_finding
        Whether nothing else was learnt from some of them, since their units were not yet known.
    """

    kinds: dict[str, str]
    is_only_finding: bool = False

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array]) -> Self:
        kinds = {name: kind for name, column in columns.items() if (kind := kind_of(column))}
        for name, kind in kinds.items():
            is_naive = kind == TIMESTAMP
            # The first record alone rules out most columns.
            if is_naive and _at_midnight(columns[name][:1]) and _at_midnight(columns[name]):
                kinds[name] = MIDNIGHTS
        return cls(kinds)

    def __add__(self, other: Self) -> Self:
        kinds = self.kinds | other.kinds
        for name, kind in self.kinds.items():
            if kind == kinds[name]:
                continue
            both = {TIMESTAMP if each == MIDNIGHTS else each for each in (kind, kinds[name])}
            if len(both) > 1 and not all(map(_zone, both)):
                raise CrossedError(
                    f"Column {name!r} holds a {min(both)} in one part of the data and a "
                    f"{max(both)} in another. Cast it to one type."
                )
            kinds[name] = ANY_ZONE if len(both) > 1 else TIMESTAMP
        return type(self)(kinds, self.is_only_finding or other.is_only_finding)


@dataclass(frozen=True)
class Offsets:
    """For each column of times in text, its offsets from UTC in seconds; None stands for none."""

    shown: dict[str, set[int | None]]

    @classmethod
    def of(cls, columns: Mapping[str, pa.Array]) -> Self:
        return cls({name: _offsets(column) for name, column in columns.items() if _is_text(column)})

    def __add__(self, other: Self) -> Self:
        both = {
            name: self.shown[name] | other.shown[name] for name in self.shown.keys() & other.shown
        }
        return type(self)(self.shown | other.shown | both)


def _offsets(column: pa.Array) -> set[int | None]:
    """Those of text with a time of day, or of timestamps with a zone."""
    if _is_text(column):
        texts = pc.utf8_trim_whitespace(_plain(column).unique().cast(pa.large_string()))
        ahead = split_zone(texts.filter(pc.match_substring(texts, ":")))[1]
    elif _zone(kind_of(column) or ""):
        clock, utc = _clock_and_utc(column, "")
        ahead = pc.subtract(clock, utc).cast(pa.duration("s"))
    else:
        return set()
    return set(ahead.cast(pa.int64()).unique().to_pylist())


def at_offsets(
    column: pa.Array, fitted: Sequence[int | None], name: str, format: str | None = None
) -> pa.Array:
    """Times by the clock of the text that was fitted. Several offsets do not tell its zone."""
    if _offsets(column) <= {*fitted, None}:
        return column
    if len(fitted) > 1 or fitted[0] is None:
        had = " and ".join("no offset" if x is None else f"UTC{x / 3600:+g}" for x in fitted)
        raise CrossedError(
            f"Column {name!r} has offsets from UTC that the fit did not. Its text had {had}, which "
            "names no time zone to convert them to. Convert these records to that text's zone, "
            "and drop the zone if it had no offset; or name the zone in the fit, as in "
            "hour(as.POSIXct(x, tz = 'America/New_York'))."
        )
    clock, utc = _clock_and_utc(column, name, format)
    return pc.coalesce(pc.add(utc, pa.scalar(fitted[0], pa.duration("s"))), clock)


def has_zone(column: pa.Array) -> bool:
    """Whether all these times are instants, which no zone would change."""
    if not _is_text(column):
        return bool(_zone(kind_of(column) or ""))
    return bool(pc.all(pc.match_substring_regex(_plain(column), ZONED)).as_py())


def _at_midnight(stamps: pa.Array) -> bool:
    return not (to_numbers(stamps) % SECONDS_A_DAY).any()


def to_numbers(times: pa.Array) -> Floats:
    """As in R: dates in days since 1970, timestamps in seconds since then, durations in seconds."""
    times = _plain(times)
    ticks = times.view(pa.int32() if times.type.bit_width == 32 else pa.int64()).to_numpy()
    per_day = {pa.date32(): 1, pa.date64(): MILLISECONDS_A_DAY}
    per_unit = per_day.get(times.type) or _PER_SECOND[times.type.unit]
    whole, rest = divmod(ticks, per_unit)  # nanoseconds have more digits than a float
    numbers: Floats = whole + rest / per_unit
    return numbers


def converted(column: pa.Array, kind: str, name: str, format: str | None = None) -> pa.Array:
    """Times or text as times of this kind. Dates, and text without a zone, are in its zone."""
    given, kind = kind_of(column), TIMESTAMP if kind == MIDNIGHTS else kind
    if given == kind or (kind == ANY_ZONE and given and _zone(given)):
        return column
    both_stamps = all(TIMESTAMP in (each or "") for each in (given, kind))
    if DURATION in (given, kind) or (both_stamps and not (_zone(given or "") and _zone(kind))):
        raise CrossedError(
            f"{name} has type {column.type}, where a {kind} is needed. Convert it; a timestamp "
            "must have a time zone in both places, or in neither."
        )
    if kind == DATE:
        return pc.floor_temporal(_local_clock(column, name, format), unit="day").cast(pa.date32())
    if not _zone(kind):
        clock, utc = _clock_and_utc(column, name, format)
        if utc.null_count < len(utc):
            raise CrossedError(
                f"{name} holds {column.filter(utc.is_valid())[0].as_py()!r}, where a {kind} "
                "without a zone is needed. Convert it; a timestamp must have a time zone in both "
                "places, or in neither."
            )
        return clock
    return _in_zone(_plain(column), "UTC" if kind == ANY_ZONE else _zone(kind), name, format)


def comparable(sides: Sequence[pa.Array], name: str) -> list[Floats]:
    """Two sides' times, or texts that spell them, as numbers on one scale."""
    if kinds := [kind for kind in map(kind_of, sides) if kind and kind != DATE]:
        return [to_numbers(converted(side, max(kinds, key=len), name)) for side in sides]
    # Where both have an offset they are instants. Otherwise one is in the zone of the other.
    both = [_clock_and_utc(side, name) for side in sides]
    left, right = (utc.is_valid().to_numpy(zero_copy_only=False) for _, utc in both)
    return [
        np.where(left & right, to_numbers(pc.coalesce(utc, clock)), to_numbers(clock))
        for clock, utc in both
    ]


def _local_clock(column: pa.Array, name: str, format: str | None = None) -> pa.Array:
    """What clocks showed in the times' own zone, as timestamps without one."""
    kind = kind_of(column)
    if kind == DATE:
        return _plain(column).cast(CLOCK)
    if kind and kind != DURATION:
        return pc.local_timestamp(_plain(column))
    return parsed(column, name, format)[0]


def _clock_and_utc(
    column: pa.Array, name: str, format: str | None = None
) -> tuple[pa.Array, pa.Array]:
    """The local clock; and that of UTC, which is null where a time has no zone."""
    if not (kind := kind_of(column)):
        return parsed(column, name, format)
    clock = _local_clock(column, name)
    utc = _plain(column).view(clock.type) if _zone(kind) else pa.nulls(len(clock), clock.type)
    return clock, utc


def _in_zone(column: pa.Array, zone: str, name: str, format: str | None) -> pa.Array:
    if _zone(kind_of(column) or ""):
        return column.cast(pa.timestamp(column.type.unit, zone))
    clock, utc = _clock_and_utc(column, name, format)
    local = pc.assume_timezone(clock, zone, ambiguous="earliest", nonexistent="latest")
    return pc.coalesce(utc.view(local.type), local)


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
                return self._since(self.origin, column)
            return converted(column, DATE, name, self.format)
        if self.call.function == "as.POSIXct":
            try:
                zone = self.tz or _zone(kind or "") or "UTC"
                stamps = _in_zone(_plain(column), zone, name, self.format)
                pc.hour(stamps[:1])  # which looks the zone up
            except pa.ArrowInvalid as error:
                raise CrossedError(f"Cannot find {self.call}: {first_line(error)}.") from None
            return stamps
        is_time_of_day = pa.types.is_time(column.type) and self.call.function == "hour"
        return _PARTS[self.call.function](column if is_time_of_day else _local_clock(column, name))

    def _since(self, origin: str, days: pa.Array) -> pa.Array:
        start = to_numbers(converted(pa.array([origin]), DATE, "The origin"))
        try:
            since_1970 = start + _plain(days).cast(pa.float64()).to_numpy()
            return pa.array(since_1970 // 1).cast(pa.int32()).view(pa.date32())
        except pa.ArrowException as error:
            raise CrossedError(f"{self.call} needs numbers of days: {first_line(error)}.") from None


def _zone(kind: str) -> str:
    return kind.partition(" ")[2]


def _is_text(column: pa.Array) -> bool:
    return _entry_type(column) in (pa.string(), pa.large_string())


def _entry_type(column: pa.Array) -> pa.DataType:
    return column.type.value_type if pa.types.is_dictionary(column.type) else column.type


def _plain(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
