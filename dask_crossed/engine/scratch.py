"""Temporary folders that go when the last graph that needs them does."""

import os
import pickle
import shutil
import signal
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dask

from dask_crossed.errors import first_line, run_error

# Each folder in being, with the process that made it.
_OWNERS: dict[Path, int] = {}


class Address(NamedTuple):
    """Where a value is in a scratch folder."""

    file: Path
    position: int

    def read(self) -> Any:
        try:
            with self.file.open("rb") as file:
                file.seek(self.position)
                return pickle.load(file)
        except FileNotFoundError:
            raise run_error(
                f"The temporary file {self.file} is gone, or is on another machine. To use a model "
                "elsewhere, save it and load it there. To read a stream on a cluster, set Dask's "
                "temporary-directory to a folder that the workers share, or write it to Parquet."
            ) from None


class Scratch:
    """A private folder. Copies in other processes can use it but do not remove it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        with _writing(parent or "the system's temporary folder"):
            if parent:
                Path(parent).mkdir(parents=True, exist_ok=True)
            self.path = Path(tempfile.mkdtemp(prefix="dask-crossed-", dir=parent)).absolute()
        _OWNERS[self.path] = os.getpid()
        weakref.finalize(self, _remove, self.path)
        in_main = threading.current_thread() is threading.main_thread()
        if in_main and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _remove_all_and_die)

    def __deepcopy__(self, _: object) -> "Scratch":
        return self  # a copy would not keep the folder in being

    def put_all(self, values: Iterable[object]) -> list[Address]:
        """Write the values to one file."""
        path, addresses = self.path / uuid.uuid4().hex, []
        with _writing(self.path.parent), path.open("wb") as file:
            for value in values:
                addresses.append(Address(path, file.tell()))
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return addresses

    def put(self, value: object) -> Address:
        return self.put_all([value])[0]

    def put_pickled(self, pickled: memoryview) -> Address:
        """Write a value that has been pickled already."""
        path = self.path / uuid.uuid4().hex
        with _writing(self.path.parent):
            path.write_bytes(pickled)
        return Address(path, 0)

    def get(self, address: Address) -> Any:
        """Read a value. A task that calls this keeps the folder in being."""
        return address.read()


@contextmanager
def _writing(folder: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise run_error(
            f"Cannot write temporary files in {folder}: {first_line(error)}. Make room there, or "
            "set Dask's temporary-directory to another folder."
        ) from None


def _remove(path: Path) -> None:
    if _OWNERS.pop(path, None) != os.getpid():  # a forked child inherits the finalizers
        return
    for _ in range(3):  # a task that is still running may add a file meanwhile
        shutil.rmtree(path, ignore_errors=True)


def _remove_all_and_die(number: int, _: object) -> None:
    """SIGTERM ends the process as it would have, but Python would run no finalizer."""
    for path in list(_OWNERS):
        _remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
