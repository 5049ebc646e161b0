"""A text file's first lines in fields, by the separator that explains them best."""

import csv
from collections import Counter
from dataclasses import dataclass

from dask_crossed.sources.columns import Wanted, fold
from dask_crossed.sources.text.numbers import looks_numeric
from dask_crossed.sources.text.options import SPACES
from dask_crossed.sources.text.quoting import STAND_IN
from dask_crossed.sources.values import MISSING_TEXT

# Commas come late, as they may be decimal marks in a file with another separator.
_SEPARATORS = ("\t", ";", "|", ",", "\x01", "::", SPACES)
_SAMPLE_LINES = 200


@dataclass(frozen=True)
class Line:
    """The fields of one record, and the lines of the sample that it spans."""

    start: int
    stop: int
    fields: list[str]


def best_split(
    lines: list[str], sep: str | None, quote: str | None, wanted: Wanted
) -> tuple[str, list[Line]]:
    """The given separator, or else the likeliest; and the first lines in fields."""
    tables = {mark: split(lines, mark, quote) for mark in ([sep] if sep else _SEPARATORS)}
    best = max(tables, key=lambda mark: _score(tables[mark], wanted, mark))
    return best, tables[best]


def n_needed(wanted: Wanted) -> int:
    """How many fields a line needs. A column may be wanted twice."""
    return len({column.role or column.name for column in wanted})


def split(lines: list[str], sep: str, quote: str | None) -> list[Line]:
    """The first lines that hold something, in fields."""
    if sep == SPACES:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines[: 5 * _SAMPLE_LINES]]
    if len(sep) > 1:
        lines = [line.replace(sep, STAND_IN) for line in lines[: 5 * _SAMPLE_LINES]]
        sep = STAND_IN
    reader = csv.reader(
        lines,
        delimiter=sep,
        quotechar=quote or None,
        quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
        skipinitialspace=sep == SPACES,
    )
    table, start = [], 0
    try:
        for fields in reader:
            if any(field.strip() for field in fields):
                table.append(Line(start, reader.line_num, fields))
            if len(table) == _SAMPLE_LINES:
                break
            start = reader.line_num
    except csv.Error:  # a field beyond the csv module's limit; the lines so far will do
        pass
    return table


def usual_width(table: list[Line], needed: int) -> int:
    """The commonest number of fields, among those that are enough."""
    widths = Counter(len(line.fields) for line in table)
    return max(widths, key=lambda width: (width >= needed, widths[width], width), default=0)


def _score(table: list[Line], wanted: Wanted, sep: str) -> tuple[bool, float]:
    """How well a separator explains the sample: whether it finds the names, and even lines."""
    width = usual_width(table, n_needed(wanted))
    if width < n_needed(wanted):
        return False, width - n_needed(wanted)
    even = [line for line in table if len(line.fields) == width]
    if sep == SPACES and all(field[-1:] in (",", ";") for x in even for field in x.fields[:-1]):
        return False, -n_needed(wanted)  # the spaces only follow the real separator
    numeric = any(looks_numeric(field) for line in even for field in line.fields)
    # Labels and titles hold spaces more often than any other separator.
    weight = (0.5 if sep == SPACES else 1) * (1 if numeric else 0.4)
    return any(names_all(line, wanted) for line in table), weight * len(even) / len(table)


def names_all(line: Line, wanted: Wanted) -> bool:
    """Whether the line has the name of every wanted column."""
    given = [c.name for c in wanted if c.name is not None] or [c.role for c in wanted]
    numbered = all(str(name).isdigit() for name in given) and not all(map(is_word, line.fields))
    return not numbered and {fold(name) for name in given} <= set(map(fold, line.fields))


def is_word(field: str) -> bool:
    """Whether a field is neither a number nor missing."""
    return not looks_numeric(field) and field.strip() not in MISSING_TEXT
