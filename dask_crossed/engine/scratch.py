"""Temporary folders that go when the last graph that needs them does."""

import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import dask


class Address(NamedTuple):
    """Where a value is in a scratch folder."""

    file: Path
    position: int

    def read(self) -> Any:
        with self.file.open("rb") as file:
            file.seek(self.position)
            return pickle.load(file)


class Scratch:
    """A private folder. Copies sent to other processes can use it but do not remove it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        if parent:
            Path(parent).mkdir(parents=True, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="dask-crossed-", dir=parent))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def put_all(self, values: Iterable[object]) -> list[Address]:
        """Write the values to one file."""
        path, addresses = self.path / uuid.uuid4().hex, []
        with path.open("wb") as file:
            for value in values:
                addresses.append(Address(path, file.tell()))
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return addresses

    def put(self, value: object) -> Address:
        return self.put_all([value])[0]

    def get(self, address: Address) -> Any:
        """Read a value. A task that calls this keeps the folder in being."""
        return address.read()
