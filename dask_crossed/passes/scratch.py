"""Temporary folders that go when the last graph that needs them does."""

import pickle
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dask

# A file's name, and a position in it.
Address = tuple[str, int]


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
        name, addresses = uuid.uuid4().hex, []
        with (self.path / name).open("wb") as file:
            for value in values:
                addresses.append((name, file.tell()))
                pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return addresses

    def put(self, value: object) -> Address:
        return self.put_all([value])[0]

    def get(self, address: Address) -> Any:
        with (self.path / address[0]).open("rb") as file:
            file.seek(address[1])
            return pickle.load(file)
