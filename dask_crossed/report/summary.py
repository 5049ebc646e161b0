"""Tables and notes, as text and as HTML."""

import math
import re
import textwrap
from collections.abc import Sequence
from html import escape

_TEXT_WIDTH = 80
# A table leaves at least so much room for its lines' names.
_NAME_WIDTH = 14
# A call that a reader may copy stays on one line.
_CALL = re.compile(r"dc\.\w+\(.*\)")
# Colours come from the page, so that light and dark themes both work.
_RULE = "1px solid rgba(128,128,128,.5)"
_CELL = "padding:.3em .8em;white-space:nowrap;background:none;color:inherit"


class Summary(str):
    """Text that shows without quotes, and as HTML in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


# Cells as text, line by line. The first line is the header, and the first column names the lines.
Table = Sequence[Sequence[str]]


def summarise(
    title: str, above: str, tables: Sequence[Table], below: Sequence[str], notes: Sequence[str]
) -> Summary:
    """Both forms of a summary. Whatever it is handed is taken as plain text."""
    remarks = [
        textwrap.fill(
            _CALL.sub(lambda call: call[0].replace(" ", "\0"), note),
            _TEXT_WIDTH,
            initial_indent="* ",
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=not _CALL.search(note),
        ).replace("\0", " ")
        for note in notes
    ]
    remarks_below = [textwrap.fill(line, _TEXT_WIDTH) for line in below]
    heading = [
        textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for line in (title, above)
    ]
    blocks = (heading, *map(text_table, tables), remarks_below, remarks)
    result = Summary("\n\n".join("\n".join(block) for block in blocks if block))
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    result._html = (
        '<div class="dask-crossed tex2jax_ignore mathjax_ignore" '
        'style="max-width:56em;line-height:1.45;font-variant-numeric:tabular-nums">'
        f'<div style="font-weight:600">{escape(title)}</div>'
        f'<div style="opacity:.75">{escape(above)}</div>'
        + "".join(map(_html_table, tables))
        + "".join(f"<div>{escape(line)}</div>" for line in below)
        + (f'<ul style="margin:.6em 0;padding-left:1.2em">{items}</ul>' if items else "")
        + "</div>"
    )
    return result


def number(value: float, digits: int = 4) -> str:
    """A figure to so many significant digits; a dash if it is missing."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def number_beside(value: float, error: float) -> str:
    """A figure with enough digits to reach its error."""
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return number(value)
    return number(value, int(min(math.log10(max(abs(value) / error, 10)) + 3, 16)))


def interval(lower: float, upper: float) -> str:
    """Both ends to the same decimal, with the digits that tell them apart."""
    width, size = upper - lower, max(abs(lower), abs(upper))
    if not (1e-4 < width < 1e9 and size < 1e12):
        return f"{number_beside(lower, width * 10)} to {number_beside(upper, width * 10)}"
    # A ratio's lower end can be far smaller than the width.
    finest = min(width, 10 * lower) if lower > 1e-4 and upper > 10 * lower else width
    decimals = max(math.ceil(1.5 - math.log10(finest)), 0)
    return f"{lower:,.{decimals}f} to {upper:,.{decimals}f}"


def p_value(p: float) -> str:
    """To four decimals."""
    return "-" if math.isnan(p) else f"{p:.4f}" if p >= 1e-4 else "<0.0001"


def text_table(table: Table) -> list[str]:
    """A name that is too long gets a line to itself, and too many columns are cut in two."""
    longest, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    room = _TEXT_WIDTH - sum(widths) - 2 * len(widths)
    if room < min(longest, _NAME_WIDTH) and widths[1:]:
        cut = 1 + (len(widths) + 1) // 2
        left, right = [row[:cut] for row in table], [[row[0], *row[cut:]] for row in table]
        return [*text_table(left), "", *text_table(right)]
    first, lines = min(longest, room), []
    for name, *cells in table:
        if len(name) > first:
            lines += textwrap.wrap(name, _TEXT_WIDTH)
            name = ""
        lines.append("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip())
    return lines


def _html_table(table: Table) -> str:
    header, *body = table
    return (
        f'<table style="border-collapse:collapse;margin:.7em 0;color:inherit;font-size:inherit;'
        f'table-layout:auto;border-top:{_RULE};border-bottom:{_RULE}">'
        f'<thead style="border-bottom:{_RULE}">{_html_line(header, "th")}</thead>'
        f"<tbody>{''.join(_html_line(line, 'td') for line in body)}</tbody></table>"
    )


def _html_line(cells: Sequence[str], tag: str) -> str:
    first = f'<th style="{_CELL};text-align:left">{escape(cells[0])}</th>'
    rest = "".join(
        f'<{tag} style="{_CELL};text-align:right">{escape(c)}</{tag}>' for c in cells[1:]
    )
    return f'<tr style="background:none">{first}{rest}</tr>'
