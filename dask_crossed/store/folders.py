"""Saving and opening a model's folder.

Each save writes its tables to a new subfolder and then replaces the manifest, which names that
subfolder. Until that one step the earlier model is whole.
"""

import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fsspec import AbstractFileSystem

from dask_crossed.engine.graph import task
from dask_crossed.errors import CrossedError
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import InFolder
from dask_crossed.sources.files import Options, Path, reaching
from dask_crossed.store import manifests
from dask_crossed.store.manifests import Manifest
from dask_crossed.store.shards import Entry, ShardFiles, TableFormat, damaged
from dask_crossed.store.targets import Target

_SUBFOLDER = re.compile(r"levels-[0-9a-f]{32}")
_OUR_FILE = re.compile(r"\w+-\d{5,}\.parquet|model\.json")

# A file system, and the path on it of a model's subfolder.
Address = tuple[AbstractFileSystem, str]


class Contents(NamedTuple):
    """What a model gives to be saved. `model` has its `format_version` and the means' `origin`."""

    model: Manifest
    levels: Levels
    formats: Sequence[TableFormat]


class Saved(NamedTuple):
    """What a folder holds."""

    manifest: Manifest
    levels: Levels


def save(path: Path, storage_options: Options, contents: Contents) -> None:
    """Write a model's manifest and its tables."""
    model, levels, formats = contents
    root = Target.at(path, storage_options)
    with reaching(f"Cannot save to {path}", "Any earlier model there is intact."):
        earlier = _earlier_subfolders(root)
        if levels.folder and levels.folder in earlier and _holds(root, levels):
            # It is this very model, whose lazy tables need those files.
            if text := manifests.with_metadata(root, model.get("metadata")):
                (root / manifests.NAME).replace(text, root / levels.folder / manifests.NAME)
            return
        subfolder = root / f"levels-{uuid.uuid4().hex}"
        files = ShardFiles(subfolder, levels.types, formats)
        try:
            subfolder.make_folder()
            text = manifests.encoded(model, files, _write_shards(files, levels))
        except BaseException:
            _remove(subfolder)
            raise
        _commit(root, subfolder, text)
    for name in earlier:
        _remove(root / name)


def check_target(path: Path, storage_options: Options) -> set[str]:
    """Fail now, before a long fit, if a save to this path would be refused.

    Gives the subfolders that it would replace, which any other save changes.
    """
    with reaching(f"Cannot save to {path}"):
        return set(_earlier_subfolders(Target.at(path, storage_options)))


def open_saved(path: Path, storage_options: Options) -> Saved:
    """The manifest and the level tables. One shard is read at once; several stay lazy."""
    with reaching(f"Cannot read the model at {path}"):
        return _open(Target.at(path, storage_options))


def reopen(subfolder: Target) -> Saved:
    """The model whose tables a pickle left in this subfolder."""
    with reaching(f"Cannot read the model at {subfolder.parent}"):
        if subfolder.sizes() and (saved := _open(subfolder.parent)).levels.folder == subfolder.name:
            return saved
    raise CrossedError(
        f"This pickle holds no level tables. It refers to the model at {subfolder.parent}, which "
        "has been replaced or removed, or is out of reach. Restore that folder, or fit again."
    )


def _open(root: Target) -> Saved:
    manifest = manifests.verified(root)
    files = manifests.files_of(root, manifest)
    if absent := files.absent(manifest["shards"]):
        raise damaged(root, f"{absent} is missing or has the wrong size")
    reads = [partial(files.read, entries, manifest["origin"]) for entries in manifest["shards"]]
    place = InFolder(
        fs=root.fs,
        path=(root / manifest["folder"]).path,
        n_bytes=sum(entry["size"] for entries in manifest["shards"] for entry in entries),
        shards=[task("load-levels", read) for read in reads],
        tables=reads[0]() if len(reads) == 1 else None,
    )
    return Saved(manifest, Levels(tuple(files.types), files.widths, place))


def _holds(root: Target, levels: Levels) -> bool:
    """Whether these tables are there and whole. A subfolder's name is unique; a path is not."""
    try:
        there = _open(root).levels
        return there.folder == levels.folder and there.reduce("check-levels", len) > 0
    except CrossedError:
        return False


def _commit(root: Target, subfolder: Target, text: bytes) -> None:
    """Replace the manifest. A store may do so and yet report a failure, so then we look."""
    manifest = root / manifests.NAME
    try:
        manifest.replace(text, subfolder / manifests.NAME)
    except Exception:
        unsure = "It holds either the earlier model or this one, whole. Save again."
        with reaching(f"Cannot tell whether {root} was saved", unsure), suppress(FileNotFoundError):
            if manifest.read() == text:
                return
        _remove(subfolder)
        raise


def _earlier_subfolders(root: Target) -> list[str]:
    """What earlier saves left here, finished or not. Anything that is not a model is refused."""
    names = root.sizes()
    ours = [name for name in names or () if _SUBFOLDER.fullmatch(name)]
    if names and manifests.NAME in names:
        try:
            manifests.recognised(root)
        except CrossedError as error:
            raise CrossedError(f"Will not overwrite what is at {root}. {error}") from None
    elif names is None or len(ours) < len(names):
        raise CrossedError(
            f"{root} exists and is not a saved model, so it is not overwritten. Give a new or "
            "empty folder."
        )
    return ours


def _write_shards(files: ShardFiles, levels: Levels) -> list[list[Entry]]:
    if levels.local:
        return [files.write(0, levels.local)]
    parts = [task("save-levels", partial(files.write, i), s) for i, s in enumerate(levels.parts())]
    shards: list[list[Entry]] = levels.runner().fetch(task("saved", list, parts))
    if files.absent(shards):
        raise OSError("the workers wrote to a file system that the client does not share")
    return shards


def _remove(subfolder: Target) -> None:
    with suppress(CrossedError), reaching(""):  # the next save clears what is left
        subfolder.discard(filter(_OUR_FILE.fullmatch, subfolder.sizes() or ()))
    subfolder.discard_if_empty()
