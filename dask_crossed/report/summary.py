"""The summary of a fit, as text and as HTML."""

import math
import textwrap
from dataclasses import dataclass
from html import escape
from typing import Any

from dask_crossed.estimators.inference import Inference
from dask_crossed.report.notes import notes
from dask_crossed.report.tables import tidy

_TEXT_WIDTH = 88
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


@dataclass(frozen=True)
class _Content:
    title: str
    above: str
    table: list[list[str]]
    below: list[str]
    notes: list[str]


def summary(inference: Inference) -> Summary:
    """Both forms of the summary."""
    content = _content(inference)
    result = Summary(_text(content))
    result._html = _html(content)
    return result


def number(value: float, digits: int = 4) -> str:
    """A figure to so many significant digits; a dash if it is missing."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def _content(inference: Inference) -> _Content:
    sums, design = inference.sums, inference.design
    row, col, value = sums.names
    header = ["", "variance", "std. error", "95% interval", "share", "paper's error", "kurtosis"]
    lines = [header, *map(_line, tidy(inference).itertuples())]
    filled = [i for i in range(len(header)) if any(line[i] != "-" for line in lines[1:])]
    mean, error = sums.first.total.mean, math.sqrt(inference.mean_variance)
    # Enough digits of the mean to reach its error.
    digits = int(min(max(math.log10(abs(mean) / error) + 3, 4), 16)) if mean and error else 4
    below = [
        f"Mean {number(mean, digits)}, std. error {number(error, 3)}: an effective sample size of "
        f"{design.effective_sample_size:,.0f}."
    ]
    if 2 in filled:
        below.append("Standard errors and intervals come from the two-way jackknife.")
    return _Content(
        f"Crossed random effects: {value} = mean + {row} + {col} + residual",
        f"{design.n:,} records, {design.n_rows:,} levels of {row}, "
        f"{design.n_cols:,} levels of {col}",
        [[line[i] for i in filled] for line in lines],
        below,
        notes(inference),
    )


def _line(row: Any) -> list[str]:
    return [
        row.term,
        number(row.estimate),
        number(row.std_error, 3),
        "-" if math.isnan(row.lower) else f"{number(row.lower)} to {number(row.upper)}",
        "-" if math.isnan(row.share) else f"{row.share:.1%}",
        number(row.std_error_plugin, 3),
        "-" if math.isnan(row.kurtosis) else f"{row.kurtosis:.2f}",
    ]


def _text(content: _Content) -> str:
    widths = [max(map(len, column)) for column in zip(*content.table, strict=True)]
    table = [
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in content.table
    ]
    remarks = [
        textwrap.fill(note, _TEXT_WIDTH, initial_indent="* ", subsequent_indent="  ")
        for note in content.notes
    ]
    blocks = ([content.title, content.above], table, content.below, remarks)
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _html(content: _Content) -> str:
    header, *body = content.table
    remarks = "".join(f"<li>{escape(note)}</li>" for note in content.notes)
    return (
        '<div class="dask-crossed tex2jax_ignore mathjax_ignore" '
        'style="max-width:56em;line-height:1.45;font-variant-numeric:tabular-nums">'
        f'<div style="font-weight:600">{escape(content.title)}</div>'
        f'<div style="opacity:.75">{escape(content.above)}</div>'
        f'<table style="border-collapse:collapse;margin:.7em 0;color:inherit;font-size:inherit;'
        f'table-layout:auto;border-top:{_RULE};border-bottom:{_RULE}">'
        f'<thead style="border-bottom:{_RULE}">{_html_line(header, "th")}</thead>'
        f"<tbody>{''.join(_html_line(line, 'td') for line in body)}</tbody></table>"
        + "".join(f"<div>{escape(line)}</div>" for line in content.below)
        + (f'<ul style="margin:.6em 0;padding-left:1.2em">{remarks}</ul>' if remarks else "")
        + "</div>"
    )


def _html_line(cells: list[str], tag: str) -> str:
    first = f'<th style="{_CELL};text-align:left">{escape(cells[0])}</th>'
    rest = "".join(
        f'<{tag} style="{_CELL};text-align:right">{escape(c)}</{tag}>' for c in cells[1:]
    )
    return f'<tr style="background:none">{first}{rest}</tr>'
