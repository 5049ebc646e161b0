"""What the levels of a text covariate suggest has gone wrong. They are fitted as they stand."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from dask_crossed.formula.times.texts import MONTH, how_to_read, looks_like_date

# What R, NumPy, databases and spreadsheets write for a missing entry.
_MISSING = re.compile(r"|NA|<NA>|N/A|n/a|NaN|nan|NaT|NULL|null|\\N|#(N/A|[A-Z]+(/0)?[!?])")
# What people type for one. Only among plain numbers is it unlikely to be meant as a level.
_MARKER = re.compile(
    r"[?.*_/\-–—]+|unk(nown)?|miss(ing)?|n[./]?[ad]\.?|nan|null|nil|not (available|known)", re.I
)
_MONTH_OF_YEAR = re.compile(rf"{MONTH}( \d{{4}}|-\d\d(\d\d)?)", re.I)
_NUMBER = r"[+\-−(]?[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?[)-]?"
_CURRENCY = r"[A-Z]{0,2}[$¢£¥€₹₩₽]"
_AMOUNT = re.compile(rf"[-−(]?{_CURRENCY}\s?{_NUMBER}|{_NUMBER}\s?(%|{_CURRENCY})\)?")
_MEASURE = re.compile(rf"((?!{MONTH})[A-Z]{{3}}\s)?{_NUMBER}(\s?°?[^\W\d]{{1,7}}(/\w+)?)?", re.I)
_CODE = re.compile(r"0\d+")
# Up to this many numbers, such as 10mg and 20mg, are likely meant as levels.
_FEW_LEVELS = 10
# The share of a column's levels that must be dates or numbers for it to count as such.
_MOST = 0.8


def plain_spelling(level: str) -> str:
    """Without letter case, stray spaces, invisible characters, Unicode forms or a last period."""
    words = unicodedata.normalize("NFKC", level).casefold().split()
    visible = (c for c in " ".join(words) if unicodedata.category(c) not in ("Cc", "Cf"))
    return "".join(visible).strip().removesuffix(".")


def spells_missing(level: object) -> bool:
    """Whether this is a text that programs write for a missing entry."""
    return isinstance(level, str) and bool(_MISSING.fullmatch(level.strip()))


def on_type(column: str, levels: Sequence[str]) -> str | None:
    """If the texts look like dates or numbers: that, with an example, and the remedy."""
    missing = [level for level in levels if spells_missing(level)]
    words = [level for level in levels if not (_is_float(level) or level in missing)]
    if all(_MARKER.fullmatch(word.strip()) for word in words):
        missing += words
    present = [level for level in levels if level not in set(missing)]
    if not present:
        return None
    dates = [x for x in present if looks_like_date(x) or _MONTH_OF_YEAR.fullmatch(x.strip())]
    if len(dates) >= _MOST * len(present):
        has_clock = ":" in dates[0]
        clock = (
            f". For seconds, write {how_to_read(column, dates, with_clock=True)}"
            if has_clock
            else ""
        )
        return (
            f"It holds dates as text, such as {dates[0]!r}. For a number of days, write "
            f"{how_to_read(column, dates)}{clock}."
        )
    amounts = [level for level in present if _AMOUNT.fullmatch(level.strip())]
    numbers = {level for level in present if _MEASURE.fullmatch(level.strip())}.union(amounts)
    if len(numbers) < _MOST * len(present) or any(map(_CODE.fullmatch, present)):
        return None
    if not (amounts or missing or len(numbers) > _FEW_LEVELS):
        return None
    if odd := [*amounts, *missing, *(level for level in present if not _is_float(level))]:
        return (
            f"It holds numbers as text, and {odd[0]!r} is no plain number. Take out signs and "
            "units, and make gaps missing (in text files, with na_values=)."
        )
    return f"One is {present[0]!r}. If it holds numbers as text, write as.numeric({column})."


def on_spellings(levels: Sequence[str]) -> Iterator[str]:
    """Two levels that may be one, and a level that may be no level."""
    first: dict[str, str] = {}
    for level in levels:
        if (twin := first.setdefault(plain_spelling(level), level)) != level:
            look_alike = unicodedata.normalize("NFC", twin) == unicodedata.normalize("NFC", level)
            show = ascii if look_alike else repr
            yield (
                f"{show(twin)} and {show(level)} count as different, though only spaces, case, a "
                "period or the Unicode form set them apart. If they are one, spell them alike."
            )
            break
    if doubt := on_missing(levels):
        yield doubt


def on_missing(levels: Iterable[object], role: str = "a level") -> str | None:
    """If one of these may stand for a missing entry: what it counts as, and the remedy."""
    if not (missing := list(filter(spells_missing, levels))):
        return None
    return (
        f"{missing[0]!r} counts as {role}. If it means a missing entry, make it null (in text "
        "files, with na_labels=)."
    )


def _is_float(level: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*", level, re.I | re.A))
