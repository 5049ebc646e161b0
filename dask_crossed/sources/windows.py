"""Stretches of a stream that can only be read from its start, for tasks that run in any order.

Each process reads the stream once. What a task passes on the way to its own window waits on disk
for the task that wants it.
"""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from dask_crossed.engine.scratch import Address, Scratch

# Windows that went to other workers are never asked for here, so an idle reading is given up.
_IDLE_SECONDS = 120


@dataclass(frozen=True)
class Windows:
    """`count` windows of `size` records. The count is an estimate, so the last runs to the end."""

    read: Callable[[], Iterable[pa.Table]]
    size: int
    count: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def tables(self, number: int) -> Iterator[pa.Table]:
        with _LOCK:
            reading = _READINGS.get(self.token)
            if reading is None or number in reading.claimed:
                reading = _READINGS[self.token] = _Reading(self)
            reading.claimed.add(number)
        try:
            addresses = reading.take(number)
        except BaseException:
            reading.close()
            raise
        for address in addresses:
            yield address.read()
            address.file.unlink()

    def numbered(self) -> Iterator[tuple[int, pa.Table]]:
        seen = 0
        for table in self.read():
            while len(table):
                number = min(seen // self.size, self.count - 1)
                room = len(table) if number == self.count - 1 else self.size - seen % self.size
                yield number, table[:room]
                seen, table = seen + len(table[:room]), table[room:]


class _Reading:
    """One pass over the stream, which serves each window once."""

    def __init__(self, windows: Windows) -> None:
        self.claimed: set[int] = set()
        self._windows = windows
        self._stream = windows.numbered()
        self._reached = 0
        self._lock, self._scratch = threading.Lock(), Scratch()
        self._waiting: dict[int, list[Address]] = {}
        self._timer = threading.Timer(_IDLE_SECONDS, self.close)
        self._failure: BaseException | None = None

    def take(self, number: int) -> list[Address]:
        with self._lock:
            self._timer.cancel()
            while self._reached <= number and not self._failure:
                try:
                    self._reached, table = next(self._stream)
                    self._waiting.setdefault(self._reached, []).append(self._scratch.put(table))
                except StopIteration:
                    self._reached = self._windows.count
                except BaseException as error:  # the tasks that wait must not take it for the end
                    self._failure = error
            if self._failure:
                raise self._failure
            if len(self.claimed) == self._windows.count:
                self.close()
            else:
                self._timer = threading.Timer(_IDLE_SECONDS, self.close)
                self._timer.daemon = True
                self._timer.start()
            return self._waiting.pop(number, [])

    def close(self) -> None:
        with _LOCK:
            if _READINGS.get(self._windows.token) is self:
                del _READINGS[self._windows.token]


_LOCK = threading.Lock()
_READINGS: dict[str, _Reading] = {}
