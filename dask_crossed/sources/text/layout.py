"""How a text file is laid out: its separator, title, header, wanted columns and totals."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile

from dask_crossed.errors import CrossedError
from dask_crossed.sources.batches import MISSING_TEXT
from dask_crossed.sources.columns import ROLES, Wanted, choose, find, fold
from dask_crossed.sources.text.dialect import (
    SPACES,
    STAND_IN,
    TextOptions,
    has_escapes,
    looks_numeric,
    unescaped,
)

# Commas come late, as they may be decimal marks in a file with another separator.
_SEPARATORS = ("\t", ";", "|", ",", "\x01", "::", SPACES)
_SAMPLE_LINES = 200

# How many lines of a title may look like records.
_TITLE_LINES = 2

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)")

_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum):?\s*", re.IGNORECASE)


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
    with suppress(csv.Error):  # a field beyond the csv module's limit; the lines so far will do
        for fields in reader:
            if any(field.strip() for field in fields):
                table.append(Line(start, reader.line_num, fields))
            if len(table) == _SAMPLE_LINES:
                break
            start = reader.line_num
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


def top_line(table: list[Line], width: int, wanted: Wanted, options: TextOptions) -> int:
    """Which line is the header or the first record, below any title."""
    full = [i for i, line in enumerate(table) if len(line.fields) == width]
    if options.header in ("infer", True):
        # A label may equal a column's name, so the search for names must not pass many records.
        records = [
            i for i in full if all(table[i].fields) and any(map(looks_numeric, table[i].fields))
        ]
        allowed = _TITLE_LINES if len({column.name for column in wanted} - {None}) != 1 else 0
        for i, line in enumerate(table[: records[allowed] + 1 if len(records) > allowed else None]):
            if names_all(line, wanted) and len(line.fields) >= width - 1:
                return i
    if full[0] and not all(map(is_word, table[full[0]].fields)):
        # Above records, a line that ends in a number is a broken record, to be reported.
        above = table[full[0] - 1].fields
        if len(above) > 1 and looks_numeric(above[-1]):
            return full[0] - 1
    # A spreadsheet pads its title with empty fields, to the table's width.
    for i in full:
        fields = [field for field in table[i].fields if field.strip()]
        above_words = any(all(map(is_word, line.fields)) for line in table[i + 1 : i + 4])
        enough = n_needed(wanted) if above_words else 2
        if len(fields) >= enough or any(map(looks_numeric, fields)):
            return i
    return full[0]


def is_header(top: Line, body: list[Line], wanted: Wanted, options: TextOptions, path: str) -> bool:
    """Whether the top line names the columns. Where that is in doubt, the user must say."""
    if options.header != "infer":
        return options.header is not None and options.header is not False
    if names_all(top, wanted):
        return True
    records = (line.fields for line in body if len(line.fields) == len(top.fields))
    columns = list(zip(top.fields, zip(*records, strict=True), strict=False))
    numeric = [
        field
        for field, column in columns
        if any(map(looks_numeric, column)) and 2 * sum(map(is_word, column)) < len(column)
    ]
    if n_needed(wanted) < len(ROLES) and len(top.fields) < len(ROLES):
        if not options.names and not numeric:
            raise CrossedError(
                f"The first line of {path}, {top.fields}, does not name the columns "
                f"{[column.name for column in wanted]}. Name the columns that it has, or say that "
                "it has no header."
            )
        return any(map(is_word, numeric))
    if not numeric:
        return not any(map(looks_numeric, top.fields))
    over_words = is_word(numeric[-1]) and numeric[-1].strip() not in options.missing
    like_record = any(map(looks_numeric, numeric)) or any(f and f in col for f, col in columns)
    numbered = [field.strip() for field in top.fields] == list(map(str, range(len(top.fields))))
    if numbered or (over_words and like_record):
        raise CrossedError(
            f"The first line of {path}, {top.fields}, may be a record or the column names. Say "
            "which, with header=False or header=True."
        )
    return over_words


@dataclass(frozen=True)
class Layout:
    """Where the wanted columns are in one file.

    Attributes
    ----------
    skip
        How many lines come before the first record.
    padded
        Whether a space follows every separator, and so is no part of a label.
    multiline
        Whether some quoted field holds a line end.
    escape
        What comes before a quote within quotes, if not another quote.
    header
        All the columns' names.
    """

    sep: str
    skip: int
    width: int
    positions: tuple[int, ...]
    names: tuple[str, ...]
    padded: bool = False
    multiline: bool = False
    escape: str | None = None
    header: tuple[str, ...] = ()


def find_layout(sample: str, wanted: Wanted, options: TextOptions, path: str) -> Layout | None:
    """The layout of a file that starts with `sample`, or None if that is blank."""
    if sample.startswith("%%MatrixMarket") and options.skiprows is None:
        head = _matrix_market_head(sample, path)
        options = replace(options, sep=SPACES, header=False, skiprows=head)
    escape = _escape(sample, options)
    if escape and options.quotechar:
        sample = unescaped(sample.encode(), options.quotechar, escape).decode()
    header_line = options.header if type(options.header) is int else 0
    skip = (options.skiprows or 0) + header_line
    lines = _LINE.findall(sample)[skip:]
    sep = options.separator
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # as Excel writes
        sep, skip, lines = sep or hint[1], skip + 1, lines[1:]
    try:
        return _layout(lines, sep, skip, escape, wanted, options, path)
    except CrossedError:
        # The guesses go by the wanted columns, so one that the file lacks misleads them all.
        if names := options.names or _likely_header(lines, sep, wanted, options):
            _check_names(names, wanted, path)
        raise


def _likely_header(
    lines: list[str], sep: str | None, wanted: Wanted, options: TextOptions
) -> list[str]:
    """The line of a table's width that has the most wanted names, if any line has one."""
    if options.header is None or options.header is False:
        return []
    names = {fold(column.name) for column in wanted if is_word(str(column.name or ""))}
    best, most = [], 0
    for mark in [sep] if sep else _SEPARATORS:
        table = split(lines, mark, options.quotechar)
        width = max(usual_width(table, 2) - 1, 2)  # R leaves its row names unnamed
        for line in table:
            if len(line.fields) >= width and (n := len(names & set(map(fold, line.fields)))) > most:
                best, most = [name.strip() for name in line.fields], n
    return best


def _layout(
    lines: list[str],
    sep: str | None,
    skip: int,
    escape: str | None,
    wanted: Wanted,
    options: TextOptions,
    path: str,
) -> Layout | None:
    sep, table = best_split(lines, sep, options.quotechar, wanted)
    if not any(line.strip() for line in lines) or not table:
        return None
    width = usual_width(table, n_needed(wanted))
    if width < n_needed(wanted):
        raise CrossedError(
            f"The lines of {path} have {width} field(s) where {n_needed(wanted)} are needed, as in "
            f"{lines[table[-1].start].strip()[:60]!r}. Check that it has every column that is "
            "asked for, or name the separator with sep=."
        )
    fixed = options.skiprows is not None or type(options.header) is int
    first = 0 if fixed else top_line(table, width, wanted, options)
    top, body = table[first], table[first + 1 :]
    if len(top.fields) > width and any(top.fields[width:]):
        width = len(top.fields)
    plain = [*ROLES[:width]] if width <= len(ROLES) else [str(i) for i in range(width)]
    has_header = is_header(top, body, wanted, options, path)
    names = [name.strip() for name in top.fields[:width]] if has_header else plain
    if len(names) == width - 1:  # R leaves its column of row names unnamed
        names = [*names, ""] if _has_trailing_separators(body, lines, sep) else ["", *names]
    names = list(options.names or names)
    if len(names) != width:
        raise CrossedError(
            f"{path} has {width} fields a line but {len(names)} column names. Check names=, sep= "
            "and skiprows=."
        )
    positions = _positions(names, wanted, path)
    records = body if has_header else [top, *body]
    padded = bool(records) and all(
        field.startswith(" ") for line in records for field in line.fields[1:] if field
    )
    return Layout(
        sep=sep,
        skip=skip + (top.stop if has_header else top.start),
        width=width,
        positions=positions,
        names=tuple(names[i] for i in positions),
        padded=padded,
        multiline=any(line.stop - line.start > 1 for line in records),
        escape=escape,
        header=tuple(names),
    )


def _escape(sample: str, options: TextOptions) -> str | None:
    if options.escapechar != "infer":
        return options.escapechar
    return "\\" if has_escapes(sample.encode(), options.quotechar, options.separator) else None


def _has_trailing_separators(body: list[Line], lines: list[str], sep: str) -> bool:
    """Whether a field too many is the empty one at each line's end, and not a row's number."""
    numbered = all(line.fields[0] == str(i) for i, line in enumerate(body, 1))
    trailing = all(lines[line.stop - 1].rstrip("\r\n").endswith(sep) for line in body)
    return trailing and not numbered and sep != SPACES


def _matrix_market_head(sample: str, path: str) -> int:
    """How many lines come before the entries: the comments, and one that gives the size."""
    banner, *lines = _LINE.findall(sample)
    if not re.search(r"coordinate\s+(real|double|integer)\s+general", banner, re.IGNORECASE):
        raise CrossedError(
            f"{path} is a Matrix Market file whose lines are not just its entries: "
            f"{banner.strip()!r}. Read it with scipy.io.mmread, and pass the sparse matrix."
        )
    return 2 + len(list(takewhile(lambda line: line.strip()[:1] in ("%", ""), lines)))


def _positions(names: list[str], wanted: Wanted, path: str) -> tuple[int, ...]:
    """Unnamed columns, such as a saved index, are passed over."""
    named = [i for i, name in enumerate(names) if name]
    found = choose([names[i] for i in named], wanted, where=f" in {path}")
    return tuple(named[i] for i in found)


def _check_names(names: Sequence[str], wanted: Wanted, path: str) -> None:
    for column in wanted:
        if column.name is not None:
            find(column.name, list(filter(None, names)), f" in {path}")


def on_totals(ending: bytes, layout: Layout, quote: str | None, path: str) -> Iterator[str]:
    """If a file's last line is called Total, as no line just above is, and would be fitted."""
    lines = [line for line in ending.decode(errors="replace").splitlines()[1:] if line.strip()]
    records = [line.fields for line in split(lines[-100:], layout.sep, quote)]
    is_total = [any(map(_TOTAL.fullmatch, fields)) for fields in records]
    if not records or not is_total[-1] or any(is_total[:-1]):
        return
    last = records[-1]
    # With a gap, the line is dropped, and another warning says so.
    if len(last) == layout.width and all(last[i].strip() for i in layout.positions):
        yield (
            f"The last line of {path}, {layout.sep.join(last)[:60]!r}, looks like a total but is "
            "taken for a record. If it is a total, delete it or filter it out."
        )
