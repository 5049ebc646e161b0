"""Dates and times that are written as text: recognising them, and reading them."""

import re
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError, first_line

# The type of what a clock shows, which has no zone.
CLOCK = pa.timestamp("us")
# A time of day, and then its offset from UTC.
ZONED = r"^(?P<clock>.*:\d\d(?:\.\d+)?) ?(?:Z|UTC|(?P<sign>[+-])(?P<h>\d\d):?(?P<m>\d\d)?)$"
_TIME_OF_DAY = r"[ T]\d\d?:\d\d.*$"
_YEAR_FIRST = r"^\d{4}[-/.]\d\d?[-/.]\d\d?([ T]\d\d?:\d\d.*)?$"
_WITH_MONTH_NAMES = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y")
_IN_FIGURES = r"\d\d?[-/]\d\d?[-/]\d\d(\d\d)?|\d\d?\.\d\d?\.\d{4}|\d{4}[-/.]\d\d?[-/.]\d\d?"
_OF_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b-%y")
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE_LIKE = re.compile(
    rf"({_IN_FIGURES}|(\d\d?[ -]{MONTH}|{MONTH} \d\d?,?)[ -]\d\d(\d\d)?)([ T]\d\d?:\d\d.*)?", re.I
)


def looks_like_date(field: str) -> bool:
    """Whether a text is a date in some usual spelling, perhaps with a time of day."""
    return bool(_DATE_LIKE.fullmatch(field.strip()))


def how_to_read(name: str, examples: Sequence[str], with_clock: bool = False) -> str:
    """The call that reads these texts as times; both calls, if the day may come first or second."""
    mark = next((mark for mark in "/.-" if mark in examples[0]), " ")
    orders = (f"{first}{mark}{year}" for year in ("%Y", "%y") for first in _day_and_month(mark))
    function, keyword, clock = "as.Date", "", ""
    if with_clock:
        function, keyword = "as.POSIXct", "format = "
        clock = " %H:%M:%S" if examples[0].count(":") > 1 else " %H:%M"
    calls = []
    for format in (None, *(order + clock for order in orders), *_OF_MONTHS):
        with suppress(CrossedError):
            parsed(pa.array(examples), name, format)
            calls.append(f"{function}({name}{f', {keyword}{format!r}' if format else ''})")
    any_format = f"{function}({name}, {keyword}...), with a format such as '%d/%m/%Y{clock}'"
    return " or ".join(calls) or any_format


def _day_and_month(mark: str) -> tuple[str, ...]:
    return f"%d{mark}%m", f"%m{mark}%d"


def parsed(column: pa.Array, name: str, format: str | None) -> tuple[pa.Array, pa.Array]:
    """The clock that each text shows; and that of UTC, which is null if the text has no zone."""
    is_whole = pa.types.is_floating(column.type) and pc.floor(column).equals(column)
    try:
        spelt = (column.cast(pa.int64()) if is_whole else column).cast(pa.large_string())
    except pa.ArrowException:
        raise CrossedError(f"{name} has type {column.type}, which holds no dates.") from None
    coded = spelt.dictionary_encode()
    texts = pc.utf8_trim_whitespace(coded.dictionary)
    bare, ahead = split_zone(texts)
    clock = _clocks(bare, format)
    if clock.null_count:
        example = texts.filter(clock.is_null())[0].as_py()
        raise CrossedError(
            f"{name} holds {example[:60]!r}, which is not a date "
            f"{f'of the format {format!r}' if format else 'like 2024-01-31'}. Correct it, or say "
            "how dates are written, as in as.Date(x, '%d/%m/%Y'), or as.Date(x, origin="
            "'1899-12-30') for a spreadsheet's day numbers."
        )
    return clock.take(coded.indices), pc.subtract(clock, ahead).take(coded.indices)


def split_zone(texts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The texts without their offsets; and how far each is ahead of UTC, or null."""
    bare, sign, hours, minutes = pc.extract_regex(texts, ZONED).flatten()
    hours, minutes = (pc.utf8_lpad(part, 1, "0").cast(pa.int64()) for part in (hours, minutes))
    ahead = pc.multiply(pc.add(pc.multiply(hours, 60), minutes), 60)
    ahead = pc.if_else(pc.equal(sign, "-"), pc.negate(ahead), ahead).cast(pa.duration("s"))
    return pc.coalesce(bare, texts), ahead


def _clocks(texts: pa.Array, format: str | None) -> pa.Array:
    """Null where a text does not fit. Without a format, only what cannot be ambiguous does."""
    texts = pc.replace_substring_regex(texts, r"(:\d\d\.\d{6})\d+$", r"\1")
    if format:
        has_time = re.search("%[HIXc]", format)
        dates = texts if has_time else pc.replace_substring_regex(texts, _TIME_OF_DAY, "")
        return _by_format(dates, re.sub(" ?(%z|%Z|Z)$", "", format))
    with suppress(pa.ArrowInvalid):
        return texts.cast(CLOCK)
    is_year_first = pc.match_substring_regex(texts, _YEAR_FIRST)
    clock = _by_format(pc.if_else(is_year_first, texts, None), "ISO8601")
    for named in _WITH_MONTH_NAMES:
        clock = pc.coalesce(clock, _by_format(texts, named)) if clock.null_count else clock
    return clock


def _by_format(texts: pa.Array, format: str) -> pa.Array:
    """By pandas, since Arrow takes 30 February for a day in March."""
    try:
        times = pd.to_datetime(texts.to_pandas(), format=format, errors="coerce")
    except (ValueError, re.error) as error:
        raise CrossedError(f"Cannot use the format {format!r}: {first_line(error)}.") from None
    return pa.array(times).cast(CLOCK)
