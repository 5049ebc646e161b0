"""Dates and times that are written as text: recognising them, and reading them."""

import re
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.formula.times.zones import to_utc

# The type of what a clock shows, which has no zone.
CLOCK = pa.timestamp("us")
# A time of day, and then its offset from UTC.
ZONED = r"^(?P<clock>.*:\d\d(?:\.\d+)?) ?(?P<zone>Z|UTC|[+-]\d\d:?(?:\d\d)?)$"
# The codes of a format that stand for others, which pandas lacks.
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M"}
_OFFSET = r"Z|UTC|[+-]\d\d(?::?\d\d){0,2}"
# What the codes for a zone match: an offset, or also a name.
_ZONE_CODES = {"%z": _OFFSET, "%Z": rf"[A-Za-z][\w/+-]*|{_OFFSET}"}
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
    orders = (
        order.replace("/", mark) for order in ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y")
    )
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


def parsed(column: pa.Array, name: str, format: str | None) -> tuple[pa.Array, pa.Array]:
    """The clock that each text shows; and that of UTC, which is null if the text has no zone."""
    is_whole = pa.types.is_floating(column.type) and pc.floor(column).equals(column)
    try:
        spelt = (column.cast(pa.int64()) if is_whole else column).cast(pa.large_string())
    except pa.ArrowException:
        raise CrossedError(f"{name} has type {column.type}, which holds no dates.") from None
    coded = spelt.dictionary_encode()
    texts = pc.utf8_trim_whitespace(coded.dictionary)
    bare, zones = split_zone(texts, format)
    clock = _clocks(bare, format and _of_clock(format))
    if clock.null_count:
        example = texts.filter(clock.is_null())[0].as_py()
        raise CrossedError(
            f"{name} holds {example[:60]!r}, which is not a date "
            f"{f'of the format {format!r}' if format else 'like 2024-01-31'}. Correct it, or say "
            "how dates are written: as.Date(x, '%d/%m/%Y') for text, as.POSIXct(x, origin="
            "'1970-01-01') for Unix seconds, or as.Date(x, origin='1899-12-30') for a "
            "spreadsheet's day numbers."
        )
    utc = pa.nulls(len(clock), CLOCK)
    for zone in zones.unique().drop_null().to_pylist():
        is_in_zone = pc.equal(zones, zone).fill_null(False)
        utc = pc.replace_with_mask(utc, is_in_zone, to_utc(clock.filter(is_in_zone), zone))
    return clock.take(coded.indices), utc.take(coded.indices)


def zone_code(format: str | None) -> str | None:
    """The code by which a format places a zone or an offset, if it does."""
    return next((piece for piece in _pieces(format or "") if piece in _ZONE_CODES), None)


def split_zone(texts: pa.Array, format: str | None = None) -> tuple[pa.Array, pa.Array]:
    """The texts without their zones or offsets; and those, or null.

    A zone is where the format puts it, or else after the time of day.
    """
    bare, zones = pc.extract_regex(texts, ZONED).flatten()
    if format and (code := zone_code(format)):
        before, after = (_pattern(pieces) for pieces in _around_zone(format))
        pattern = rf"^(?P<before>{before})\s*(?P<zone>{_ZONE_CODES[code]})(?P<after>{after})$"
        start, placed, end = pc.extract_regex(texts, pattern).flatten()
        joined = pc.binary_join_element_wise(start, end, pa.scalar("", texts.type))
        bare, zones = pc.coalesce(pc.utf8_trim_whitespace(joined), bare), pc.coalesce(placed, zones)
    return pc.coalesce(bare, texts), zones


def _pieces(format: str) -> list[str]:
    """A format's codes, its runs of spaces, and its other characters."""
    spelt_out = re.sub("%.", lambda code: _SHORTHANDS.get(code[0], code[0]), format)
    return re.findall(r"%.|\s+|.", spelt_out)


def _around_zone(format: str) -> tuple[list[str], list[str]]:
    """The pieces before a format's zone, less any spaces at their end; and those after it."""
    pieces, code = _pieces(format), zone_code(format)
    if not code:  # a last Z is taken off the texts as their zone
        return _pieces(re.sub(" ?Z$", "", format)), []
    at = pieces.index(code)
    return _pieces("".join(pieces[:at]).rstrip()), pieces[at + 1 :]


def _pattern(pieces: Sequence[str]) -> str:
    """Loose, as it need only find the zone. The rest is checked when the clock is read."""
    return "".join(
        r"\s+" if piece.isspace() else ".+?" if piece[0] == "%" else f"(?i:{re.escape(piece)})"
        for piece in pieces
    )


def _of_clock(format: str) -> str:
    """The format of the texts that `split_zone` leaves."""
    before, after = _around_zone(format)
    if zone_code(rest := "".join(before + after).strip()):
        raise CrossedError(f"The format {format!r} has two zones. Keep one %z or %Z.")
    return rest


def _clocks(texts: pa.Array, format: str | None) -> pa.Array:
    """Null where a text does not fit. Without a format, only what cannot be ambiguous does."""
    texts = pc.replace_substring_regex(texts, r"(:\d\d\.\d{6})\d+$", r"\1")
    if format:
        has_time = re.search("%[HIXc]", format)
        dates = texts if has_time else pc.replace_substring_regex(texts, _TIME_OF_DAY, "")
        return _by_format(dates, format)
    with suppress(pa.ArrowInvalid):
        return texts.cast(CLOCK)
    is_year_first = pc.match_substring_regex(texts, _YEAR_FIRST)
    clock = _by_format(pc.if_else(is_year_first, texts, None), "ISO8601")
    for named in _WITH_MONTH_NAMES:
        clock = pc.coalesce(clock, _by_format(texts, named)) if clock.null_count else clock
    return clock


def _by_format(texts: pa.Array, format: str) -> pa.Array:
    """By pandas, since Arrow takes 30 February for a day in March."""
    given = texts.to_pandas()
    # Whatever the format, pandas takes these two for the moment at which it runs.
    given = given.mask(given.isin(["now", "today"]))
    try:
        times = pd.to_datetime(given, format=format, errors="coerce")
    except (ValueError, re.error) as error:
        raise CrossedError(f"Cannot use the format {format!r}: {first_line(error)}.") from None
    return pa.array(times).cast(CLOCK, safe=False)
