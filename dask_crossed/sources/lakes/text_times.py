"""Filters on dates and times that are stored as text, as in folder names and text files.

One time has many spellings: 2024-01-31, 2024-01-31 00:00 and 2024-01-31T00:00:00.000. Both sides
are brought to the shortest, which sorts as times do. Entries that spell no time stay as they are.
"""

import re
from collections.abc import Sequence
from operator import eq, ge, gt, le, lt, ne

import pyarrow as pa
import pyarrow.compute as pc

_DATE = r"\d{4}[-/.]\d\d[-/.]\d\d"
_DAY = len("2024-01-31")
_OFFSET = r"(?:Z|[+-]\d\d(?::?\d\d)?)"
# The date, and the clock less its last zeros.
_TIME = rf"^({_DATE})(?:[ T]([\d:.]*?)[0:.]*(?: ?{_OFFSET})?)?$"
_INSTANT = rf"^\d{{4}}-\d\d-\d\d[ T]\d\d[\d:.]*{_OFFSET}$"
_UTC = pa.timestamp("ns", "UTC")

ORDERS = {"<": lt, "<=": le, ">": gt, ">=": ge}
_OPERATORS = {"=": eq, "==": eq, "!=": ne, **ORDERS}


def spells_time(value: object) -> bool:
    """Whether this is the text of a date, year first, with or without a time of day."""
    return isinstance(value, str) and bool(re.fullmatch(_TIME, value))


def is_spelt_otherwise(value: object, entry: object) -> bool:
    """Whether an entry spells a time, and a value with digits neither is nor begins its like."""
    if not (isinstance(value, str) and re.search(r"\d", value) and spells_time(entry)):
        return False
    mark = re.escape(str(entry)[4])
    return not re.fullmatch(rf"\d{{4}}({mark}\d\d({mark}\d\d([ T]\d\d.*)?)?)?", value)


def compared_as_times(column: pc.Expression, op: str, values: Sequence[str]) -> pc.Expression:
    """Where both sides have an offset from UTC they are instants. Otherwise their clocks count."""
    shortest = [re.sub(_TIME, r"\1 \2", value).rstrip() for value in values]
    from_first, to_last = column >= min(shortest)[:_DAY], column < f"{max(shortest)[:_DAY]}~"
    # Respelling costs twenty plain comparisons, and matters only for clocks on the values' days.
    close = _only(from_first & to_last & (pc.binary_length(column) > _DAY), column)
    respelt = pc.replace_substring_regex(close, pattern=_TIME, replacement=r"\1 \2")
    clocks = pc.coalesce(pc.ascii_rtrim(respelt, characters=" "), column)
    by_clock = _compared(clocks, op, pa.array(shortest))
    if not any(re.fullmatch(_INSTANT, value) for value in values):
        if op in ("!=", "not in"):
            return by_clock
        # Row groups can be ruled out by the plain bounds that the test implies.
        return by_clock & {">": from_first, "<": to_last}.get(op[0], from_first & to_last)
    if values[1:]:  # each value has its own rule
        is_any = pc.scalar(False)
        for value in values:
            is_any |= compared_as_times(column, "in", [value])
        return is_any if op == "in" else ~is_any
    is_instant = pc.match_substring_regex(column, pattern=_INSTANT)
    instants = _only(is_instant, column).cast(_UTC)
    by_instant = _compared(instants, op, pa.array(values).cast(_UTC))
    return pc.if_else(is_instant & column.is_valid(), by_instant, by_clock)


def _compared(column: pc.Expression, op: str, values: pa.Array) -> pc.Expression:
    if op in _OPERATORS:
        return _OPERATORS[op](column, values[0])
    return column.isin(values) if op == "in" else ~column.isin(values)


def _only(test: pc.Expression, column: pc.Expression) -> pc.Expression:
    """The entries that pass, and nulls for the rest."""
    return pc.if_else(test, column, pa.scalar(None, pa.string()))
