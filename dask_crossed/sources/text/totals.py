"""Noticing the line of totals that a spreadsheet puts below its records."""

import re
from collections.abc import Iterator

from dask_crossed.sources.text.layout import Layout
from dask_crossed.sources.text.separators import split

_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum):?\s*", re.IGNORECASE)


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
