"""How the command tells of errors, warnings and stages, and how it ends when it is told to."""

import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from dask_crossed.errors import CrossedError, CrossedWarning, first_line

# Not within a path or a quoted label.
_START = r"(?<![\w/'\"=-])"
_SWITCH = re.compile(rf"{_START}(header|numeric_labels|reml)=(True|False)")
_ROLE = re.compile(rf"{_START}(row|col|value)=(?=[,.])")
_ARGUMENT = re.compile(
    rf"{_START}(sep|header|names|skiprows|decimal|encoding|compression|quotechar"
    r"|escapechar|blocksize|na_values|na_labels|format|passes|missing|repeats|strategy|solver"
    r"|method|level|weights|family|link|approximation|shape)"
    r"(?:=('[^']*'|None|[0-9]+(?:\.[0-9]+)?)?|(?= must ))"
)


class Commands(click.Group):
    """Tells errors and warnings in a line, with no traceback."""

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings(), _exiting_on_sigterm():
            warnings.simplefilter("default", CrossedWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except CrossedError as error:
                raise click.ClickException(in_flags(str(error))) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                raise click.ClickException(first_line(error)) from None


@contextmanager
def logging_stages(in_detail: bool) -> Iterator[None]:
    """Write the library's log to standard error."""
    logger, handler = logging.getLogger("dask_crossed"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    before = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if in_detail else logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(before)
        logger.removeHandler(handler)


def in_flags(message: str) -> str:
    """A message of the library's, with the command's flags in place of Python's arguments."""
    message = _SWITCH.sub(
        lambda m: f"--{'no-' * (m[2] == 'False')}{m[1].replace('_', '-')}", message
    )
    message = _ARGUMENT.sub(_flag, _ROLE.sub(r"--\1", message))
    message = message.replace("dask_crossed.fit", "dask-crossed fit")
    message = message.replace("needs thresholds:", "needs --threshold, repeated:")
    return message.replace("storage_options", "--storage-options")


def _flag(match: re.Match[str]) -> str:
    value = match[2] or ""
    if value == "None":
        value = "none"
    elif value[1:-1].replace("_", "").isalnum():
        value = value.strip("'")
    return f"--{match[1].replace('_', '-')} {value}".rstrip()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    with suppress(BrokenPipeError):  # a reader that has gone must not cost the work
        click.echo(f"Warning: {in_flags(str(message))}", err=True)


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
