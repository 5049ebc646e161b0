"""A file on any file system, and what is said when it cannot be reached or read."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO

import fsspec
import pyarrow as pa
from fsspec import AbstractFileSystem
from fsspec.implementations.local import LocalFileSystem

from dask_crossed.errors import CrossedError, first_line

Path = str | os.PathLike[str]
Paths = Path | Sequence[Path]
# What an fsspec file system is made with.
Options = Mapping[str, Any] | None

_STORE_LIBRARIES = ("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "google", "requests")


@dataclass(frozen=True)
class File:
    """One file, and the file system that it is on."""

    fs: AbstractFileSystem
    path: str
    size: int
    # The folders below this one are the lake's own.
    root: str = ""

    @property
    def is_local(self) -> bool:
        return type(self.fs) is LocalFileSystem

    def changed(self) -> CrossedError:
        """The error for a file that is no longer the one that was listed."""
        return CrossedError(
            f"The data changed: {self.path} was rewritten after it had been opened. Open it again, "
            "or read a stable copy."
        )

    @contextmanager
    def handle(self, kind: str) -> Iterator[BinaryIO]:
        """For Arrow to read a file of this kind from."""
        with self.blame(kind, pa.ArrowException):
            # Arrow's own files do not take the GIL; exact ranges spare remote stores a read-ahead.
            remote = partial(self.fs.open, cache_type="none")
            with (pa.OSFile if self.is_local else remote)(self.path) as handle:
                yield handle

    @contextmanager
    def blame(self, kind: str, *failures: type[Exception]) -> Iterator[None]:
        """Name this file in whatever goes wrong while reading it."""
        caught: tuple[type[Exception], ...] = (OSError, EOFError, *failures)
        with reaching(f"Cannot read {self.path}"):
            try:
                yield
            except FileNotFoundError:
                raise CrossedError(
                    f"{self.path} is missing: the data changed while being read, or a worker "
                    "cannot see that path. Read a stable copy that every worker can reach."
                ) from None
            except caught as error:
                raise CrossedError(
                    f"Cannot read {self.path} as {kind}: {first_line(error)}. Repair the file or "
                    "leave it out."
                ) from None


@contextmanager
def reaching(failure: str, remedy: str = "") -> Iterator[None]:
    """Turn a file system's complaints into ours. Those of remote stores are often no `OSError`."""
    try:
        yield
    except Exception as error:
        is_remote = type(error).__module__.startswith(_STORE_LIBRARIES)
        if not (is_remote or isinstance(error, OSError)):
            raise
        if is_remote or isinstance(error, ConnectionError | TimeoutError):
            remedy = f"Check the address, the network and storage_options. {remedy}"
        raise CrossedError(f"{failure}: {first_line(error)}. {remedy}".strip()) from error


def resolve(path: Path, storage_options: Options) -> tuple[AbstractFileSystem, str]:
    """The file system of a path or URL, and the path on it."""
    try:
        # Local file systems ignore options meant for a remote one, so paths of both kinds can mix.
        fs, inner = fsspec.core.url_to_fs(os.fspath(path), **(storage_options or {}))
    except (ImportError, ValueError) as error:
        raise CrossedError(f"Cannot open {path}: {first_line(error)}.") from None
    fs.invalidate_cache()
    return fs, inner
