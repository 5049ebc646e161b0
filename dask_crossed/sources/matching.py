"""Matching labels of one type to a fit that has another: exactly, or not at all."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError
from dask_crossed.sources.labels import LabelType, from_keys, is_bytes, shown_type, to_keys

_INTEGER = r"^(0|-?[1-9][0-9]*)$"
_NUMBER = r"^\s*[+-]?[0-9]+(\.0*)?\s*$"
_DATE = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$"


@dataclass(frozen=True)
class Spelling:
    """How a fit's text labels would read as integers or dates.

    Attributes
    ----------
    odd_integer
        A label such as 007, which an integer might or might not mean.
    """

    has_integers: bool = False
    odd_integer: str | None = None
    has_dates: bool = False

    def __add__(self, other: "Spelling") -> "Spelling":
        return Spelling(
            self.has_integers or other.has_integers,
            self.odd_integer or other.odd_integer,
            self.has_dates or other.has_dates,
        )


def spelling_of(keys: pa.Array) -> Spelling:
    """Look through a fit's labels."""
    if not is_bytes(keys.type):
        return Spelling()
    numbers = keys.filter(pc.match_substring_regex(keys, _NUMBER))
    odd = numbers.filter(pc.invert(pc.match_substring_regex(numbers, _INTEGER)))
    has_dates = bool(pc.any(pc.match_substring_regex(keys, _DATE)).as_py())
    return Spelling(
        len(numbers) > len(odd), odd[0].as_py().decode() if len(odd) else None, has_dates
    )


@dataclass(frozen=True)
class Matcher:
    """Turns labels into keys of one factor of a fit."""

    name: str
    fitted: LabelType
    spelling: Spelling | None = None

    def needs_spelling(self, given: pa.DataType) -> bool:
        return is_bytes(self.fitted.arrow) and not is_bytes(shown_type(given))

    def __call__(self, labels: pa.Array) -> tuple[pa.Array, pa.Array | None]:
        """The keys, and a mask of those that are certainly new although a key may look known."""
        return self.from_keys(*to_keys(labels, self.name))

    def from_keys(self, keys: pa.Array, given: LabelType) -> tuple[pa.Array, pa.Array | None]:
        mine, theirs = self.fitted.arrow, given.arrow
        if pa.types.is_null(theirs) or mine == theirs or (is_bytes(mine) and is_bytes(theirs)):
            return keys, None
        if pa.types.is_integer(mine) and pa.types.is_integer(theirs):
            crossed = given.top_bit and (mine == pa.uint64()) != (theirs == pa.uint64())
            return keys, pc.less(keys, 0) if crossed else None
        labels = from_keys(keys, theirs)
        try:
            if is_bytes(mine):
                return self(self._as_text(labels))
            if is_bytes(theirs):
                return self(self._parse(labels.cast(pa.large_string())))
            if _is_time(mine) and _is_time(theirs) and _is_zoned(mine) == _is_zoned(theirs):
                converted = labels.cast(mine, safe=False)
                return to_keys(converted, self.name)[0], pc.not_equal(
                    converted.cast(theirs), labels
                )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
        raise self._refusal(theirs, "")

    def _as_text(self, labels: pa.Array) -> pa.Array:
        spelling, kind = self.spelling or Spelling(), labels.type
        if pa.types.is_integer(kind) and spelling.odd_integer:
            raise self._refusal(kind, f" (the fit has the label {spelling.odd_integer!r})")
        if pa.types.is_integer(kind) and spelling.has_integers:
            return labels.cast(pa.large_string())
        if _is_time(kind) and not _is_zoned(kind) and spelling.has_dates:
            dates = labels.cast(pa.date32(), safe=False)
            if dates.cast(labels.type).equals(labels):
                return dates.cast(pa.large_string())
        raise self._refusal(kind, "")

    def _parse(self, text: pa.Array) -> pa.Array:
        mine = self.fitted.arrow
        if not pa.types.is_integer(mine):
            return text.cast(mine)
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
