"""The options that the subcommands share."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from dask_crossed.choices import FORMATS, MISSING

_Command = Callable[..., None]
_Decorator = Callable[[_Command], _Command]

_FILTER = re.compile(r"\s*(.+?)\s*(==|!=|<=|>=|=|<|>| not in | in )\s*(.+?)\s*")


def _filters(
    _: click.Context, __: click.Parameter, texts: Sequence[str]
) -> list[tuple[str, str, str]]:
    terms = []
    for text in texts:
        if not (match := _FILTER.fullmatch(text)):
            raise click.BadParameter(f"{text!r} is not like 'year >= 2020'.")
        terms.append((match[1], match[2].strip(), match[3]))
    return terms


def _json_object(_: click.Context, __: click.Parameter, text: str | None) -> dict[str, Any] | None:
    try:
        return None if text is None else dict(json.loads(text))
    except (ValueError, TypeError):
        raise click.BadParameter('give a JSON object, such as {"anon": true}.') from None


def _stack(*options: _Decorator) -> _Decorator:
    def apply(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on.  [default: local threads]"
)
storage_option = click.option(
    "--storage-options", metavar="JSON", callback=_json_object, help="For fsspec URLs."
)
label_options = _stack(
    click.option("--row", help="The column of row labels."),
    click.option("--col", help="The column of column labels."),
)
missing_option = click.option("--missing", type=click.Choice(MISSING), default="drop")
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON in place of the summary."
)
result_options = _stack(
    scheduler_option,
    click.option("--progress/--no-progress", default=None, help="[default: in a terminal]"),
    json_option,
    click.option("--save", metavar="FOLDER", help="Save the model there."),
)
input_options = _stack(
    click.option(
        "--filter",
        "filters",
        multiple=True,
        callback=_filters,
        help="Keep matching records, as in 'year >= 2020'. Repeat it for AND.",
    ),
    storage_option,
    click.option("--format", type=click.Choice(FORMATS), help="[default: guessed]"),
    click.option("--sep", help="Text: the separator; ' ' is any run of spaces."),
    click.option(
        "--header/--no-header", default=None, help="Text: whether a line names the columns."
    ),
    click.option("--names", help="Text: names for all the columns, with commas between."),
    click.option("--skiprows", type=click.IntRange(0), help="Text: lines before the table."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Text: the decimal mark."),
    click.option("--encoding", help="Text: for instance cp1252."),
    click.option("--compression", help="Text: gzip, bz2, xz, zstd, lz4, zip or none."),
    click.option("--quotechar", help="Text: the quote character, or none."),
    click.option("--na-values", multiple=True, help="Text: a spelling of a missing response."),
    click.option("--escapechar", help="Text: what comes before a quote within quotes, or none."),
    click.option("--na-labels", multiple=True, help="Text: a spelling of a missing label."),
    click.option(
        "--numeric-labels/--no-numeric-labels",
        default=None,
        help="Text: whether the label 7.0 is 7.",
    ),
    click.option("--blocksize", help="Text: bytes per task, as in 32MiB, or none."),
)
