"""What the library raises and warns about data."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from types import FrameType

_MOST_LISTED = 12
# A frame of contextlib lies between two of ours.
_OURS = "dask_crossed", "contextlib"
_GATHERED: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


class CrossedError(ValueError):
    """The data or the request cannot give an answer. The message says why, and what to do."""


class CrossedWarning(UserWarning):
    """There is an answer, but something about it must be known."""


def run_error(message: str) -> CrossedError:
    """For a fault of the cluster, the disk or the source: other records would fare no better."""
    error = CrossedError(message)
    vars(error)["_is_of_run"] = True
    return error


def is_of_records(error: Exception) -> bool:
    """Whether it refuses the records at hand, and so is neither a `run_error` nor a bug."""
    return isinstance(error, CrossedError) and "_is_of_run" not in vars(error)


def warn(*messages: str) -> None:
    """Issue each as a `CrossedWarning` that points at the user's line."""
    if (gathered := _GATHERED.get()) is not None:
        gathered += messages
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, CrossedWarning, stacklevel=level)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Collect what this thread would `warn` of. `warnings.catch_warnings` affects all threads."""
    messages: list[str] = []
    before = _GATHERED.set(messages)
    try:
        yield messages
    finally:
        _GATHERED.reset(before)


def check_choice(name: str, given: object, choices: Sequence[object]) -> None:
    """Refuse an argument that is none of its choices."""
    if given not in choices:
        raise CrossedError(f"{name} must be one of {some_of(choices)}, not {given!r}.")


def check_seed(seed: object) -> None:
    """Refuse what cannot seed NumPy's generator."""
    if not (isinstance(seed, Integral) and int(seed) >= 0):
        raise CrossedError(f"seed must be a whole number from 0 up, not {seed!r}.")


def first_line(error: BaseException) -> str:
    """Another library's complaint, short enough to quote."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200].rstrip(".")


def some_of(items: Sequence[object]) -> str:
    """The first few of these for a message, and the number of the others."""
    listed, more = ", ".join(map(repr, items[:_MOST_LISTED])), len(items) - _MOST_LISTED
    return f"{listed} and {more:,} more" if more > 0 else listed


def first_names(names: Sequence[str], separator: str = "; ") -> str:
    """Five at most, as they are."""
    return separator.join([*names[:5], *["..."] * (len(names) > 5)])
