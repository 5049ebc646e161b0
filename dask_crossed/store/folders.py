"""Saving and opening a model's folder.

Each save writes its tables to a new subfolder and then replaces the manifest, which names that
subfolder. Until that one step the earlier model is whole.
"""

import json
import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
from fsspec import AbstractFileSystem

from dask_crossed.engine.graph import task
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.levels.kept import Levels
from dask_crossed.sources.files import Options, Path, resolve
from dask_crossed.sources.labels import LabelType
from dask_crossed.store.shards import Entry, ShardFiles, TableFormat, damaged, digest, write_file

FORMAT = "dask-crossed"
FORMAT_VERSION = 1
_MANIFEST = "model.json"
_SUBFOLDER = re.compile(r"levels-[0-9a-f]{32}")

Manifest = dict[str, Any]


class Saved(NamedTuple):
    """What a folder holds."""

    manifest: Manifest
    levels: Levels


def save(
    path: Path,
    storage_options: Options,
    model: Manifest,
    levels: Levels,
    formats: Sequence[TableFormat],
) -> None:
    """Write `model`, which holds JSON's values and the means' `origin`, and its level tables."""
    fs, root = _root(path, storage_options)
    try:
        earlier = _earlier_subfolders(fs, root)
        if levels.folder in [fs.unstrip_protocol(f"{root}/{name}") for name in earlier]:
            with suppress(CrossedError):
                if levels.folder == open_saved(path, storage_options).levels.folder:
                    return  # it is this very model, whose lazy tables need those files
        subfolder = f"levels-{uuid.uuid4().hex}"
        files = ShardFiles(fs, f"{root}/{subfolder}", levels.types, formats)
        try:
            fs.makedirs(files.folder, exist_ok=True)
            manifest = {
                "format": FORMAT,
                "format_version": FORMAT_VERSION,
                **model,
                "label_types": list(map(_saved_type, levels.types)),
                "columns": list(formats[0].columns),
                "folder": subfolder,
                "shards": _write_shards(files, levels),
            }
            text = json.dumps(manifest | {"sha256": _checksum(manifest)}, indent=1, allow_nan=False)
            write_file(fs, f"{files.folder}/{_MANIFEST}", text.encode())
        except BaseException:
            _remove(fs, files.folder)
            raise
        fs.mv(f"{files.folder}/{_MANIFEST}", f"{root}/{_MANIFEST}")
    except OSError as error:
        raise CrossedError(
            f"Cannot save to {path}: {first_line(error)}. Any earlier model there is intact."
        ) from error
    for name in earlier:
        _remove(fs, f"{root}/{name}")


def check_target(path: Path, storage_options: Options) -> None:
    """Fail now, before a long fit, if a save to this path would be refused."""
    _earlier_subfolders(*_root(path, storage_options))


def open_saved(path: Path, storage_options: Options) -> Saved:
    """The manifest and the level tables. One shard is read at once; several stay lazy."""
    fs, root = _root(path, storage_options)
    manifest = _manifest(fs, root)
    if manifest.pop("sha256", None) != _checksum(manifest):
        raise damaged(root, f"the checksum of {_MANIFEST} is wrong")
    types = tuple(map(_label_type, manifest["label_types"]))
    stems = [entry["name"].rpartition("-")[0] for entry in manifest["shards"][0]]
    formats = [TableFormat(stem, manifest["columns"]) for stem in stems]
    files = ShardFiles(fs, f"{root}/{manifest['folder']}", types, formats)
    if absent := files.absent(manifest["shards"]):
        raise damaged(root, f"{absent} is missing or has the wrong size")
    reads = [partial(files.read, entries, manifest["origin"]) for entries in manifest["shards"]]
    levels = Levels(
        types,
        tuple(len(form.columns) for form in formats),
        [task("load-levels", read) for read in reads],
        reads[0]() if len(reads) == 1 else None,
        folder=fs.unstrip_protocol(files.folder),
    )
    return Saved(manifest, levels)


def _root(path: Path, storage_options: Options) -> tuple[AbstractFileSystem, str]:
    fs, root = resolve(path, storage_options)
    return fs, root.rstrip("/")


def _manifest(fs: AbstractFileSystem, root: str) -> Manifest:
    try:
        manifest = json.loads(fs.cat_file(f"{root}/{_MANIFEST}"))
    except (FileNotFoundError, NotADirectoryError):
        raise CrossedError(
            f"There is no saved model at {root}: it has no {_MANIFEST}. Give the folder that save "
            "wrote."
        ) from None
    except OSError as error:
        raise CrossedError(f"Cannot read the model at {root}: {first_line(error)}.") from None
    except ValueError:
        raise damaged(root, f"{_MANIFEST} is not valid JSON") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise CrossedError(f"{root} is not a model of dask_crossed. Give another folder.")
    version = manifest.get("format_version")
    if not isinstance(version, int):
        raise damaged(root, "it has no format version")
    if version > FORMAT_VERSION:
        raise CrossedError(
            f"The model at {root} has the newer format version {version}, and this release knows "
            f"versions up to {FORMAT_VERSION}. Upgrade dask_crossed."
        )
    return manifest


def _earlier_subfolders(fs: AbstractFileSystem, root: str) -> list[str]:
    """What earlier saves left here, finished or not. Anything that is not a model is refused."""
    if not fs.exists(root):
        return []
    is_file = not fs.isdir(root)
    listing = [] if is_file else [path.rstrip("/") for path in fs.ls(root, detail=False)]
    names = [path.rpartition("/")[2] for path in listing if path != root]
    ours = [name for name in names if _SUBFOLDER.fullmatch(name)]
    if _MANIFEST in names:
        try:
            _manifest(fs, root)
        except CrossedError as error:
            raise CrossedError(f"Will not overwrite what is at {root}. {error}") from None
    elif is_file or len(ours) < len(names):
        raise CrossedError(
            f"{root} exists and is not a saved model, so it is not overwritten. Give a new or "
            "empty folder."
        )
    return ours


def _write_shards(files: ShardFiles, levels: Levels) -> list[list[Entry]]:
    if levels.local:
        return [files.write(0, levels.local)]
    parts = [task("save-levels", partial(files.write, i), s) for i, s in enumerate(levels.parts())]
    shards: list[list[Entry]] = Runner.current().fetch(task("saved", list, parts))
    if files.absent(shards):
        raise OSError("the workers wrote to a file system that the client does not share")
    return shards


def _saved_type(kind: LabelType) -> Manifest:
    zone = getattr(kind.arrow, "tz", None)
    plain = pa.timestamp(kind.arrow.unit) if zone else kind.arrow
    return {"type": str(plain), "zone": zone, "top_bit": kind.top_bit}


def _label_type(saved: Manifest) -> LabelType:
    kind = pa.type_for_alias(saved["type"])
    zoned = pa.timestamp(kind.unit, saved["zone"]) if saved["zone"] else kind
    return LabelType(zoned, saved["top_bit"])


def _checksum(manifest: Manifest) -> str:
    return digest(json.dumps(manifest, sort_keys=True).encode())


def _remove(fs: AbstractFileSystem, folder: str) -> None:
    with suppress(OSError):  # the next save clears what is left
        fs.rm(folder, recursive=True)
