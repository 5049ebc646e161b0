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

from dask_crossed.engine.graph import task
from dask_crossed.errors import CrossedError
from dask_crossed.levels.kept import Levels
from dask_crossed.sources.files import Options, Path, reaching
from dask_crossed.sources.labels import LabelType
from dask_crossed.store.shards import Entry, ShardFiles, TableFormat, damaged, digest
from dask_crossed.store.targets import Target

FORMAT = "dask-crossed"
# The newest that can be read. A model is written in the oldest version that can hold it.
FORMAT_VERSION = 2
_MANIFEST = "model.json"
_SUBFOLDER = re.compile(r"levels-[0-9a-f]{32}")
_OUR_FILE = re.compile(r"\w+-\d{5,}\.parquet|model\.json")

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
    """Write `model`, which holds its `format_version` and the means' `origin`, and its tables."""
    root = Target.at(path, storage_options)
    with reaching(f"Cannot save to {path}", "Any earlier model there is intact."):
        earlier = _earlier_subfolders(root)
        if levels.folder in earlier and _holds(root, levels):
            return  # it is this very model, whose lazy tables need those files
        columns = [list(form.columns) for form in formats]
        files = ShardFiles(root / f"levels-{uuid.uuid4().hex}", levels.types, formats)
        try:
            files.folder.make_folder()
            manifest = {
                "format": FORMAT,
                **model,
                "label_types": list(map(_saved_type, levels.types)),
                "columns": columns[0] if model["format_version"] == 1 else columns,
                "folder": files.folder.name,
                "shards": _write_shards(files, levels),
            }
            text = json.dumps(manifest | {"sha256": _checksum(manifest)}, indent=1, allow_nan=False)
        except BaseException:
            _remove(files.folder)
            raise
        _commit(root, files.folder, text.encode())
    for name in earlier:
        _remove(root / name)


def check_target(path: Path, storage_options: Options) -> None:
    """Fail now, before a long fit, if a save to this path would be refused."""
    with reaching(f"Cannot save to {path}"):
        _earlier_subfolders(Target.at(path, storage_options))


def open_saved(path: Path, storage_options: Options) -> Saved:
    """The manifest and the level tables. One shard is read at once; several stay lazy."""
    with reaching(f"Cannot read the model at {path}"):
        return _open(Target.at(path, storage_options))


def _open(root: Target) -> Saved:
    manifest = _manifest(root)
    if manifest.pop("sha256", None) != _checksum(manifest):
        raise damaged(root, f"the checksum of {_MANIFEST} is wrong")
    types = tuple(map(_label_type, manifest["label_types"]))
    stems = [entry["name"].rpartition("-")[0] for entry in manifest["shards"][0]]
    # In version 1, both factors have the same columns.
    columns = manifest["columns"]
    columns = [columns] * len(stems) if manifest["format_version"] == 1 else columns
    formats = list(map(TableFormat, stems, columns))
    files = ShardFiles(root / manifest["folder"], types, formats)
    if absent := files.absent(manifest["shards"]):
        raise damaged(root, f"{absent} is missing or has the wrong size")
    reads = [partial(files.read, entries, manifest["origin"]) for entries in manifest["shards"]]
    levels = Levels(
        types,
        tuple(len(form.columns) for form in formats),
        [task("load-levels", read) for read in reads],
        reads[0]() if len(reads) == 1 else None,
        folder=manifest["folder"],
    )
    return Saved(manifest, levels)


def _holds(root: Target, levels: Levels) -> bool:
    """Whether these tables are there and whole. A subfolder's name is unique; a path is not."""
    try:
        there = _open(root).levels
        return there.folder == levels.folder and there.reduce("check-levels", len) > 0
    except CrossedError:
        return False


def _commit(root: Target, subfolder: Target, text: bytes) -> None:
    """Replace the manifest. A store may do so and yet report a failure, so then we look."""
    manifest = root / _MANIFEST
    try:
        manifest.replace(text, subfolder / _MANIFEST)
    except Exception:
        unsure = "It holds either the earlier model or this one, whole. Save again."
        with reaching(f"Cannot tell whether {root} was saved", unsure), suppress(FileNotFoundError):
            if manifest.read() == text:
                return
        _remove(subfolder)
        raise


def _manifest(root: Target) -> Manifest:
    try:
        manifest = json.loads((root / _MANIFEST).read())
    except (FileNotFoundError, NotADirectoryError):
        raise CrossedError(
            f"There is no saved model at {root}: it has no {_MANIFEST}. Give the folder that save "
            "wrote."
        ) from None
    except (json.JSONDecodeError, UnicodeError, RecursionError):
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


def _earlier_subfolders(root: Target) -> list[str]:
    """What earlier saves left here, finished or not. Anything that is not a model is refused."""
    names = root.sizes()
    ours = [name for name in names or () if _SUBFOLDER.fullmatch(name)]
    if names and _MANIFEST in names:
        try:
            _manifest(root)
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


def _saved_type(kind: LabelType) -> Manifest:
    zone = getattr(kind.arrow, "tz", None)
    plain = pa.timestamp(kind.arrow.unit) if zone else kind.arrow
    parts = {"parts": list(map(_saved_type, kind.parts))} if kind.parts else {}
    return {"type": str(plain), "zone": zone, "top_bit": kind.top_bit, **parts}


def _label_type(saved: Manifest) -> LabelType:
    kind = pa.type_for_alias(saved["type"])
    zoned = pa.timestamp(kind.unit, saved["zone"]) if saved["zone"] else kind
    return LabelType(zoned, saved["top_bit"], tuple(map(_label_type, saved.get("parts", ()))))


def _checksum(manifest: Manifest) -> str:
    return digest(json.dumps(manifest, sort_keys=True).encode())


def _remove(subfolder: Target) -> None:
    with suppress(CrossedError), reaching(""):  # the next save clears what is left
        subfolder.discard(filter(_OUR_FILE.fullmatch, subfolder.sizes() or ()))
    subfolder.discard_if_empty()
