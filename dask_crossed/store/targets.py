"""Writing and removing files by their literal names.

fsspec's `rm`, `mv` and `glob` take their paths for patterns, so none of them is used here.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from fsspec import AbstractFileSystem
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

from dask_crossed.errors import CrossedError
from dask_crossed.sources.files import Options, Path, reaching, resolve


@dataclass(frozen=True)
class Target:
    """A file or folder, which may not exist yet."""

    fs: AbstractFileSystem
    path: str

    @classmethod
    def at(cls, path: Path, storage_options: Options) -> Self:
        fs, inner = resolve(path, storage_options)
        # A cache in front of the store would give yesterday's manifest, and sizes of its own.
        while isinstance(fs, CachingFileSystem):
            fs = fs.fs
        fs.invalidate_cache()
        return cls(fs, inner.rstrip("/"))

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.fs, f"{self.path}/{name}")

    def __str__(self) -> str:
        return self.path

    @property
    def parent(self) -> Self:
        return type(self)(self.fs, self.path.rpartition("/")[0])

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def sizes(self) -> dict[str, int] | None:
        """The size of each thing in this folder, if there is one; None if this is a file."""
        self.fs.invalidate_cache()
        try:
            found = self.fs.ls(self.path, detail=True)
        except FileNotFoundError:
            return {}
        except NotADirectoryError:
            return None
        if any(e["name"] == self.path and e["type"] != "directory" for e in found):
            return None
        inside = {entry["name"].rstrip("/"): entry["size"] for entry in found}
        return {path.rpartition("/")[2]: size for path, size in inside.items() if path != self.path}

    def make_folder(self) -> None:
        """Object stores need none, and would make a bucket of a misspelt name."""
        if self._has_folders:
            self.fs.makedirs(self.path, exist_ok=True)

    def read(self) -> bytes:
        data: bytes = self.fs.cat_file(self.path)
        return data

    def write(self, data: bytes) -> None:
        """Write through to the disk, so that no later file can get there first."""
        with self.fs.open(self.path, "wb") as file:
            file.write(data)
            if self._is_local:
                file.flush()
                os.fsync(file.fileno())

    def replace(self, data: bytes, staging: Self) -> None:
        """Readers see the old contents or the new. An object store's own writes are so."""
        if self._is_local:
            staging.write(data)
            os.replace(staging.path, self.path)
        elif self._has_folders and type(self.fs).mv is not AbstractFileSystem.mv:  # a true rename
            staging.write(data)
            self.fs.mv(staging.path, self.path)
        else:
            self.write(data)

    def discard(self, names: Iterable[str]) -> None:
        """Remove these files from this folder, as far as can be done."""
        for name in names:
            with suppress(CrossedError), reaching(""):
                self.fs.rm_file((self / name).path)

    def discard_if_empty(self) -> None:
        with suppress(CrossedError), reaching(""):
            if self._has_folders and self.sizes() == {}:
                self.fs.rmdir(self.path)

    @property
    def _is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def _has_folders(self) -> bool:
        """On an object store, a path starts with its bucket."""
        return self._is_local or self.path.startswith("/")


@dataclass(frozen=True)
class InMemory:
    """A file or folder among some `files`, which map paths to bytes."""

    files: dict[str, bytes]
    path: str = ""

    def __truediv__(self, name: str) -> Self:
        return type(self)(self.files, f"{self.path}/{name}".lstrip("/"))

    def __str__(self) -> str:
        return f"<pickle>/{self.path}".rstrip("/")

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def sizes(self) -> dict[str, int]:
        paths = ((*path.rpartition("/"), data) for path, data in self.files.items())
        return {name: len(data) for folder, _, name, data in paths if folder == self.path}

    def read(self) -> bytes:
        return self.files[self.path]

    def write(self, data: bytes) -> None:
        self.files[self.path] = data


Location = Target | InMemory
