"""A progress bar for people: in a terminal or a notebook, never in a log or standard output."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dask_crossed.engine.jit import is_compiling
from dask_crossed.engine.runner import Progress

_PATIENCE_SECONDS = 1.5
_TICK_SECONDS = 0.25
_WIDTH = 24
_BETWEEN_STAGES = ("working", 0, 0)


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Progress | None]:
    """Give a function to call with a stage's title, the tasks done and the tasks in all."""
    in_notebook = _in_notebook()
    if wanted is None:
        shown = in_notebook or bool(sys.stderr and sys.stderr.isatty())
        patience = _PATIENCE_SECONDS
    else:
        shown, patience = wanted, 0.0
    if not shown:
        yield None
        return
    bar = _Bar(_Notebook() if in_notebook else _Terminal(), patience)
    try:
        yield bar.update
    finally:
        bar.close()


class _Terminal:
    def __init__(self) -> None:
        self._width = 0

    def __call__(self, line: str) -> None:
        if line or self._width:
            sys.stderr.write(f"\r{line:<{self._width}}\r")
            sys.stderr.flush()
        self._width = len(line)


class _Notebook:
    def __init__(self) -> None:
        self._handle: Any = None

    def __call__(self, line: str) -> None:
        from IPython.display import display

        if self._handle:
            self._handle.update({"text/plain": line}, raw=True)
        elif line:
            self._handle = display({"text/plain": line}, raw=True, display_id=True)


class _Bar:
    """Redraws on a timer too, so that a long task does not look like a hang."""

    def __init__(self, draw: Callable[[str], None], patience: float) -> None:
        self._draw = draw
        self._patience = patience
        self._start = time.monotonic()
        self._state = ("starting", 0, 0)
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._timer = threading.Thread(target=self._tick, daemon=True)
        self._timer.start()

    def update(self, title: str, done: int, total: int) -> None:
        self._state = (title, done, total)
        if done in (0, total):
            self._redraw()
        if total and done == total:  # what follows a stage may be long, and is no part of it
            self._state = _BETWEEN_STAGES

    def close(self) -> None:
        self._closed.set()
        self._timer.join()
        self._draw("")

    def _tick(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            self._redraw()

    def _redraw(self) -> None:
        title, done, total = self._state
        elapsed = time.monotonic() - self._start
        if elapsed < self._patience:
            return
        title += ", compiling" * is_compiling()
        bar = f" [{'#' * (_WIDTH * done // total):<{_WIDTH}}] {done / total:4.0%}" if total else ""
        with self._lock:
            self._draw(f"{title}{bar}  {elapsed:.0f} s")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
