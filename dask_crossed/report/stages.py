"""The log of a fit: a line for each stage, under the logger `dask_crossed`."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOGGER = logging.getLogger("dask_crossed")

_SEGMENT: ContextVar[str | None] = ContextVar("segment", default=None)


class Stages:
    """Times the stages of one fit. Each starts where the last one ended."""

    def __init__(self) -> None:
        self._start = time.perf_counter()

    def ended(self, stage: str, n_records: int, n_segments: int | None = None) -> None:
        now, segment = time.perf_counter(), _SEGMENT.get()
        seconds, self._start = now - self._start, now
        LOGGER.log(
            logging.INFO if segment is None else logging.DEBUG,
            "%s: %s records%s, %.2f s",
            stage if segment is None else f"{segment}: {stage}",
            f"{n_records:,}",
            "" if n_segments is None else f" in {n_segments:,} segment{'s' * (n_segments != 1)}",
            seconds,
            extra={"stage": stage, "records": n_records, "seconds": seconds, "segment": segment},
        )


@contextmanager
def within_segment(name: str) -> Iterator[None]:
    """Name this thread's stages for a segment, and log them as details of the whole job."""
    before = _SEGMENT.set(name)
    try:
        yield
    finally:
        _SEGMENT.reset(before)
