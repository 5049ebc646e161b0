"""Where a text file's wanted columns are, from its first lines."""

import re
from dataclasses import dataclass, replace
from itertools import takewhile

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import ROLES, Wanted, choose, find
from dask_crossed.sources.text.header import is_header, top_line
from dask_crossed.sources.text.options import SPACES, TextOptions
from dask_crossed.sources.text.quoting import has_escapes, unescaped
from dask_crossed.sources.text.separators import Line, best_split, n_needed, usual_width

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)")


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
    sep, table = best_split(lines, sep, options.quotechar, wanted)
    if not any(line.strip() for line in lines) or not table:
        return None
    width = usual_width(table, n_needed(wanted))
    if width < n_needed(wanted):
        raise CrossedError(
            f"The lines of {path} have {width} field(s) where {n_needed(wanted)} are needed, as in "
            f"{lines[table[-1].start].strip()[:60]!r}. Name the separator with sep=."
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
        sep,
        skip + (top.stop if has_header else top.start),
        width,
        positions,
        tuple(names[i] for i in positions),
        padded,
        any(line.stop - line.start > 1 for line in records),
        escape,
        tuple(names),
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
    for column in wanted:
        if column.name is not None:
            find(column.name, [names[i] for i in named], f" in {path}")
    return tuple(named[i] for i in choose([names[i] for i in named], wanted))
