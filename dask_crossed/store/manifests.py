"""A saved model's manifest: the JSON file that holds its figures and lists its tables."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.sources.labels import LabelType
from dask_crossed.store.shards import Entry, ShardFiles, TableFormat, damaged, digest
from dask_crossed.store.targets import Location

FORMAT = "dask-crossed"
# The newest that can be read. A model is written in the oldest version that can hold it.
FORMAT_VERSION = 4
NAME = "model.json"

Manifest = dict[str, Any]


def encoded(model: Manifest, files: ShardFiles, shards: Sequence[Sequence[Entry]]) -> bytes:
    """The manifest of a model whose tables have been written."""
    columns = [list(form.columns) for form in files.formats]
    manifest = {
        "format": FORMAT,
        **model,
        "label_types": list(map(_saved_type, files.types)),
        "columns": columns[0] if model["format_version"] == 1 else columns,
        "folder": files.folder.name,
        "shards": shards,
    }
    return _signed(manifest)


def with_metadata(root: Location, metadata: Manifest | None) -> bytes | None:
    """A folder's manifest with this metadata in place of its own, unless they are the same."""
    manifest = verified(root)
    if json.dumps(manifest.pop("metadata", None)) == json.dumps(metadata):
        return None
    return _signed(manifest | ({"metadata": metadata} if metadata else {}))


def _signed(manifest: Manifest) -> bytes:
    signed = manifest | {"sha256": _checksum(manifest)}
    return json.dumps(signed, indent=1, allow_nan=False).encode()


def verified(root: Location) -> Manifest:
    """A folder's manifest, if it is as it was written."""
    manifest = recognised(root)
    if manifest.pop("sha256", None) != _checksum(manifest):
        raise damaged(root, f"the checksum of {NAME} is wrong")
    return manifest


def files_of(root: Location, manifest: Manifest) -> ShardFiles:
    """The level tables that a manifest describes."""
    types = tuple(map(_label_type, manifest["label_types"]))
    stems = [entry["name"].rpartition("-")[0] for entry in manifest["shards"][0]]
    columns = manifest["columns"]
    if manifest["format_version"] == 1:  # both factors have the same columns
        columns = [columns] * len(stems)
    return ShardFiles(root / manifest["folder"], types, list(map(TableFormat, stems, columns)))


def recognised(root: Location) -> Manifest:
    """A folder's manifest, if it is one of ours and of a version that is known."""
    try:
        manifest = json.loads((root / NAME).read())
    except (FileNotFoundError, NotADirectoryError):
        raise CrossedError(
            f"There is no saved model at {root}: it has no {NAME}. Give the folder that save wrote."
        ) from None
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        raise damaged(root, f"{NAME} is not valid JSON") from None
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
