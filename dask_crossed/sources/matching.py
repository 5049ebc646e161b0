"""Matching labels of one type to a fit that has another: exactly, or not at all."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError
from dask_crossed.formula.times.kinds import TIMESTAMP, converted
from dask_crossed.sources.labels import (
    UUID,
    LabelType,
    as_whole_numbers,
    from_keys,
    is_bytes,
    is_fraction_key,
    is_text,
    to_keys,
    uuid_bytes,
    uuid_text,
)

_INTEGER = r"^(0|-?[1-9][0-9]*)$"
_NUMBER = r"^\s*[+-]?[0-9]+(\.0*)?\s*$"
_DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"
# Within a combined label, a colon has a backslash before it.
_TIMESTAMP = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}\\?:[0-9]{2}[0-9:.+\\ Z-]*$"
_HAS_ZONE = r":[0-9.]+ ?[Z+-]"
_MOST_TIMESTAMPS = 100_000


@dataclass(frozen=True)
class Spelling:
    """How a fit's text labels would read as integers, dates or UUIDs.

    Attributes
    ----------
    odd_integer
        A label such as 007, which an integer might or might not mean.
    all_numbers, all_uuids, all_16_bytes
        Whether every label is such.
    respelt
        If all are whole numbers: those that reading a text file would change, such as 7.0 or NA.
    aliases
        Of those, the ones whose plain spelling is no label of its own.
    timestamps
        The labels that spell one, up to one more than can be matched.
    """

    has_integers: bool = False
    odd_integer: str | None = None
    has_dates: bool = False
    all_numbers: bool = True
    all_uuids: bool = True
    all_16_bytes: bool = True
    respelt: tuple[bytes, ...] = ()
    aliases: tuple[bytes, ...] = ()
    timestamps: frozenset[bytes] = frozenset()

    def __add__(self, other: "Spelling") -> "Spelling":
        return Spelling(
            has_integers=self.has_integers or other.has_integers,
            odd_integer=self.odd_integer or other.odd_integer,
            has_dates=self.has_dates or other.has_dates,
            all_numbers=self.all_numbers and other.all_numbers,
            all_uuids=self.all_uuids and other.all_uuids,
            all_16_bytes=self.all_16_bytes and other.all_16_bytes,
            respelt=self.respelt + other.respelt,
            timestamps=frozenset(islice(self.timestamps | other.timestamps, _MOST_TIMESTAMPS + 1)),
        )


def spelling_of(keys: pa.Array) -> Spelling:
    """Look through a fit's labels."""
    if not is_bytes(keys.type):
        return Spelling()
    numbers = keys.filter(pc.match_substring_regex(keys, _NUMBER))
    odd = numbers.filter(pc.invert(pc.match_substring_regex(numbers, _INTEGER)))
    has_dates = bool(pc.any(pc.match_substring_regex(keys, _DATE)).as_py())
    timestamps = keys.filter(pc.match_substring_regex(keys, _TIMESTAMP)).unique()
    plain, all_numbers = as_whole_numbers(keys)
    changed = pc.not_equal(plain, keys).fill_null(True)
    return Spelling(
        has_integers=len(numbers) > len(odd),
        odd_integer=odd[0].as_py().decode() if len(odd) else None,
        has_dates=has_dates,
        all_numbers=all_numbers,
        all_uuids=not pc.match_substring_regex(keys, UUID).false_count,
        all_16_bytes=not pc.equal(pc.binary_length(keys), 16).false_count,
        respelt=tuple(keys.filter(changed).to_pylist()) if all_numbers else (),
        timestamps=frozenset(timestamps[: _MOST_TIMESTAMPS + 1].to_pylist()),
    )


@dataclass(frozen=True)
class Matcher:
    """Turns labels into keys of one factor of a fit."""

    name: str
    fitted: LabelType
    spelling: Spelling

    def __call__(
        self, labels: pa.Array, has_fractions: bool = False
    ) -> tuple[pa.Array, pa.Array | None]:
        """The keys, and a mask of those that are certainly new although a key may look known."""
        has_fractions = has_fractions or pa.types.is_floating(self.fitted.arrow)
        return self.from_keys(*to_keys(labels, self.name, has_fractions))

    def from_keys(self, keys: pa.Array, given: LabelType) -> tuple[pa.Array, pa.Array | None]:
        mine, theirs = self.fitted.arrow, given.arrow
        if is_bytes(mine) and is_bytes(theirs):
            return self._as_fitted(keys, theirs), None
        if pa.types.is_null(theirs) or mine == theirs:
            return keys, None
        if pa.types.is_integer(mine) and pa.types.is_integer(theirs):
            crossed = given.top_bit and (mine == pa.uint64()) != (theirs == pa.uint64())
            return keys, pc.less(keys, 0) if crossed else None
        if all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in (mine, theirs)):
            return keys, is_fraction_key(keys)  # which one side cannot have
        labels = from_keys(keys, theirs)
        with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if is_bytes(mine):
                return self(self._as_text(labels))
            if is_bytes(theirs):
                return self(self._parse(labels.cast(pa.large_string())))
            if _is_time(mine) and _is_time(theirs) and _is_zoned(mine) == _is_zoned(theirs):
                converted = labels.cast(mine, safe=False)
                is_new = pc.not_equal(converted.cast(theirs), labels)
                return to_keys(converted, self.name)[0], is_new
        raise self._refusal(theirs, "")

    def _as_fitted(self, keys: pa.Array, given: pa.DataType) -> pa.Array:
        """Text in the fit's spelling. A label that the fit has is never changed."""
        spelling = self.spelling
        if not (spelling.all_numbers or spelling.all_uuids or spelling.all_16_bytes):
            return keys
        keys = keys.cast(pa.large_binary())
        if spelling.all_numbers:
            aliases = pa.array(spelling.aliases, keys.type)
            plain, _ = as_whole_numbers(keys)
            if not spelling.respelt:
                return plain
            found = pc.index_in(plain, as_whole_numbers(aliases)[0], skip_nulls=True)
            is_own = pc.is_in(keys, pa.array(spelling.respelt, keys.type))
            return pc.if_else(is_own, keys, pc.coalesce(aliases.take(found), plain))
        if spelling.all_uuids and not is_text(given):
            is_raw = pc.equal(pc.binary_length(keys), 16).fill_null(False)
            spelt = uuid_text(keys.filter(is_raw)).cast(keys.type)
            return pc.replace_with_mask(keys, is_raw, spelt)
        if spelling.all_16_bytes and not is_text(self.fitted.arrow):
            return uuid_bytes(keys)
        return keys

    def _as_text(self, labels: pa.Array) -> pa.Array:
        spelling, kind = self.spelling, labels.type
        if pa.types.is_integer(kind) and spelling.odd_integer:
            raise self._refusal(kind, f" (the fit has the label {spelling.odd_integer!r})")
        if pa.types.is_integer(kind) and spelling.has_integers:
            return labels.cast(pa.large_string())
        if _is_time(kind) and spelling.timestamps and not spelling.has_dates:
            return self._as_timestamp_text(labels)
        if _is_time(kind) and not _is_zoned(kind) and spelling.has_dates:
            dates = labels.cast(pa.date32(), safe=False)
            if dates.cast(labels.type).equals(labels):
                return dates.cast(pa.large_string())
        raise self._refusal(kind, "")

    def _as_timestamp_text(self, labels: pa.Array) -> pa.Array:
        """Writers of folder names differ in their spellings, so the fit's own are looked up."""
        known = [label.decode().replace("\\", "") for label in self.spelling.timestamps]
        spelt, is_zoned = pa.array(known, pa.large_string()), _is_zoned(labels.type)
        zones = pc.match_substring_regex(spelt, _HAS_ZONE).unique().to_pylist()
        times = converted(spelt, f"{TIMESTAMP} UTC" if any(zones) else TIMESTAMP, self.name)
        if zones != [is_zoned] or not len(times.unique()) == len(times) <= _MOST_TIMESTAMPS:
            raise self._refusal(labels.type, f" (the fit has the label {min(known)!r})")
        given = labels.cast(times.type)
        return pc.coalesce(spelt.take(pc.index_in(given, times)), given.cast(spelt.type))

    def _parse(self, text: pa.Array) -> pa.Array:
        mine = self.fitted.arrow
        if not pa.types.is_integer(mine):
            return text.cast(mine)
        text, _ = as_whole_numbers(text)
        if len(odd := text.filter(pc.invert(pc.match_substring_regex(text, _INTEGER)))):
            raise self._refusal(text.type, f" ({odd[0].as_py()!r} is no plain integer)")
        negative = pc.any(pc.starts_with(text, "-")).as_py()
        return text.cast(pa.int64() if negative else pa.uint64())

    def _refusal(self, given: pa.DataType, detail: str) -> CrossedError:
        mine, theirs = (str(kind).removeprefix("large_") for kind in (self.fitted.arrow, given))
        return CrossedError(
            f"Column {self.name!r} has {theirs} labels here but had {mine} labels in the fit, and "
            f"they cannot be matched safely{detail}. Convert it to {mine}, spelt as in the fit."
        )


def _is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _is_zoned(kind: pa.DataType) -> bool:
    return bool(getattr(kind, "tz", None))
