"""How the command tells of errors and warnings, and how it ends when it is told to."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import click

from dask_crossed.errors import CrossedError, CrossedWarning, first_line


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
            except OSError as error:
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
