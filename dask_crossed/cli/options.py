"""What the subcommands share: options, the scheduler, and how failures are told."""

import ast
import json
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from typing import Any

import click
from distributed import Client, KilledWorker

from dask_crossed.errors import CrossedError, CrossedWarning, first_line
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.filters import Condition
from dask_crossed.sources.opening import open_files
from dask_crossed.sources.source import Source
from dask_crossed.sources.text.layout import TextOptions

_Command = Callable[..., None]
_Decorator = Callable[[_Command], _Command]

_FILTER = re.compile(r"\s*(.+?)\s*(==|!=|<=|>=|=|<|>| not in | in )\s*(.+?)\s*")


class Commands(click.Group):
    """Tells errors and warnings in a line, with no traceback."""

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings(), _exiting_on_sigterm():
            warnings.simplefilter("default", CrossedWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except CrossedError as error:
                raise click.ClickException(str(error)) from None
            except BrokenPipeError:
                raise
            except (OSError, KilledWorker) as error:
                raise click.ClickException(first_line(error)) from None


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    with suppress(BrokenPipeError):  # a reader that has gone must not cost the work
        click.echo(f"Warning: {message}", err=True)


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """As an exception, it removes half-written output and temporary folders on its way out."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _filters(_: click.Context, __: click.Parameter, texts: Sequence[str]) -> list[Condition] | None:
    terms = []
    for text in texts:
        if not (match := _FILTER.fullmatch(text)):
            raise click.BadParameter(f"{text!r} is not like 'year >= 2020'.")
        try:
            value = ast.literal_eval(match[3])
        except (ValueError, SyntaxError):
            value = match[3]
        terms.append((match[1], match[2].strip(), value))
    return terms or None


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
input_options = _stack(
    click.option("--row", help="The column of row labels."),
    click.option("--col", help="The column of column labels."),
    click.option(
        "--filter",
        "filters",
        multiple=True,
        callback=_filters,
        help="Keep matching records, as in 'year >= 2020'. Repeat it for AND.",
    ),
    storage_option,
    click.option("--format", type=click.Choice(["parquet", "text"]), help="[default: guessed]"),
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
    click.option("--blocksize", help="Text: bytes per task, as in 32MiB, or none."),
)


def open_input(paths: Sequence[str], wanted: Wanted, options: dict[str, Any]) -> Source:
    """The source that `input_options` describe."""
    text = {f.name: options[f.name] for f in fields(TextOptions) if options[f.name] is not None}
    for name in ("compression", "quotechar", "blocksize"):
        if text.get(name, "-").lower() in ("none", ""):
            text[name] = None
    if "names" in text:
        text["names"] = text["names"].split(",")
    how = options["filters"], options["storage_options"], options["format"]
    return open_files(paths, wanted, *how, TextOptions(**text))


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the scheduler at this address the active one."""
    if address is None:
        yield
        return
    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise CrossedError(f"Cannot reach a scheduler at {address}: {first_line(error)}.") from None
    with client:
        yield
