"""Temporary folders that go when the last graph that needs them does."""

import pickle
import shutil
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import dask


class Scratch:
    """A private folder. Copies sent to other processes can use it but do not remove it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        if parent:
            Path(parent).mkdir(parents=True, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="dask-crossed-", dir=parent))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def put(self, value: object) -> str:
        name = uuid.uuid4().hex
        with (self.path / name).open("wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return name

    def get(self, name: str) -> Any:
        with (self.path / name).open("rb") as file:
            return pickle.load(file)
