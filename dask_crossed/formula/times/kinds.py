"""Dates, timestamps and durations: their kinds, their zones, and conversions among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Floats, decoded, entry_type
from dask_crossed.errors import CrossedError
from dask_crossed.formula.times.texts import CLOCK, ZONED, parsed, split_zone, zone_code
from dask_crossed.formula.times.zones import (
    PER_SECOND,
    SECONDS_A_DAY,
    from_utc,
    offset_at,
    to_utc,
    zone_named,
)

# The kinds of time, as a state spells them. A timestamp's zone follows it, after a space.
DATE, TIMESTAMP, DURATION = "date", "timestamp", "duration"
# Timestamps whose zone differs between parts of the data.
ANY_ZONE = f"{TIMESTAMP} *"
# Timestamps without a zone that are all at midnight, as pandas keeps dates. They count days.
MIDNIGHTS = "midnights"
MILLISECONDS_A_DAY = 1000 * SECONDS_A_DAY


def kind_of(column: pa.Array) -> str | None:
    """None if it holds no times. A time of day is the duration since midnight."""
    stored = entry_type(column.type)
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
            if len(both) > 1 and not all(map(zone_of, both)):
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
    def of(cls, columns: Mapping[str, pa.Array], formats: Mapping[str, str | None]) -> Self:
        """Those of the columns that `formats` names."""
        texts = {name: x for name, x in columns.items() if name in formats and _is_text(x)}
        return cls({name: _offsets(x, name, formats[name]) for name, x in texts.items()})

    def __add__(self, other: Self) -> Self:
        both = {
            name: self.shown[name] | other.shown[name] for name in self.shown.keys() & other.shown
        }
        return type(self)(self.shown | other.shown | both)


def _offsets(column: pa.Array, name: str, format: str | None) -> set[int | None]:
    """Those of text with a time of day, or of timestamps with a zone."""
    if _is_text(column) and not zone_code(format):
        texts = pc.utf8_trim_whitespace(decoded(column).unique().cast(pa.large_string()))
        zones = split_zone(texts.filter(pc.match_substring(texts, ":")))[1].unique().to_pylist()
        return {offset_at(zone_named(zone), 0) if zone else None for zone in zones}
    if not (_is_text(column) or zone_of(kind_of(column) or "")):
        return set()
    ahead = pc.subtract(*_clock_and_utc(column, name, format)).cast(pa.duration("s"), safe=False)
    return set(ahead.cast(pa.int64()).unique().to_pylist())


def at_offsets(
    column: pa.Array, fitted: Sequence[int | None], name: str, format: str | None = None
) -> pa.Array:
    """Times by the clock of the text that was fitted. Several offsets do not tell its zone."""
    # Release 0.3.0 noted no offset unless it ended the text, so its models look for no other.
    if _offsets(column, name, format if set(fitted) != {None} else None) <= {*fitted, None}:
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
        return bool(zone_of(kind_of(column) or ""))
    return bool(pc.all(pc.match_substring_regex(decoded(column), ZONED)).as_py())


def _at_midnight(stamps: pa.Array) -> bool:
    return not (to_numbers(stamps) % SECONDS_A_DAY).any()


def to_numbers(times: pa.Array) -> Floats:
    """As in R: dates in days since 1970, timestamps in seconds since then, durations in seconds."""
    times = decoded(times)
    ticks = times.view(pa.int32() if times.type.bit_width == 32 else pa.int64()).to_numpy()
    per_day = {pa.date32(): 1, pa.date64(): MILLISECONDS_A_DAY}
    per_unit = per_day.get(times.type) or PER_SECOND[times.type.unit]
    whole, rest = divmod(ticks, per_unit)  # nanoseconds have more digits than a float
    return np.asarray(whole + rest / per_unit)


def converted(column: pa.Array, kind: str, name: str, format: str | None = None) -> pa.Array:
    """Times or text as times of this kind. Dates, and text without a zone, are in its zone."""
    given, kind = kind_of(column), TIMESTAMP if kind == MIDNIGHTS else kind
    if given == kind or (kind == ANY_ZONE and given and zone_of(given)):
        return column
    both_stamps = all(TIMESTAMP in (each or "") for each in (given, kind))
    if DURATION in (given, kind) or (both_stamps and not (zone_of(given or "") and zone_of(kind))):
        raise CrossedError(
            f"{name} has type {column.type}, where a {kind} is needed. Convert it; a timestamp "
            "must have a time zone in both places, or in neither."
        )
    if kind == DATE:
        return pc.floor_temporal(local_clock(column, name, format), unit="day").cast(pa.date32())
    if not zone_of(kind):
        clock, utc = _clock_and_utc(column, name, format)
        if utc.null_count < len(utc):
            raise CrossedError(
                f"{name} holds {column.filter(utc.is_valid())[0].as_py()!r}, where a {kind} "
                "without a zone is needed. Convert it; a timestamp must have a time zone in both "
                "places, or in neither."
            )
        return clock
    return in_zone(decoded(column), "UTC" if kind == ANY_ZONE else zone_of(kind), name, format)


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


def local_clock(column: pa.Array, name: str, format: str | None = None) -> pa.Array:
    """What clocks showed in the times' own zone, as timestamps without one."""
    kind = kind_of(column)
    if kind == DATE:
        return decoded(column).cast(CLOCK)
    if kind and kind != DURATION:
        stored = decoded(column).view(pa.timestamp(entry_type(column.type).unit))
        return from_utc(stored, zone_of(kind)) if zone_of(kind) else stored
    return parsed(column, name, format)[0]


def _clock_and_utc(
    column: pa.Array, name: str, format: str | None = None
) -> tuple[pa.Array, pa.Array]:
    """The local clock; and that of UTC, which is null where a time has no zone."""
    if not (kind := kind_of(column)):
        return parsed(column, name, format)
    clock = local_clock(column, name)
    utc = decoded(column).view(clock.type) if zone_of(kind) else pa.nulls(len(clock), clock.type)
    return clock, utc


def in_zone(column: pa.Array, zone: str, name: str, format: str | None) -> pa.Array:
    """Timestamps of this zone. Times that have none are read by its clock."""
    if zone_of(kind_of(column) or ""):
        return column.cast(pa.timestamp(column.type.unit, zone))
    clock, utc = _clock_and_utc(column, name, format)
    return pc.coalesce(utc, to_utc(clock, zone)).view(pa.timestamp(clock.type.unit, zone))


def zone_of(kind: str) -> str:
    """The zone of a kind of time, or else an empty text."""
    return kind.partition(" ")[2]


def _is_text(column: pa.Array) -> bool:
    return entry_type(column.type) in (pa.string(), pa.large_string())
