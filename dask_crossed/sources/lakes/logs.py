"""Table formats whose logs say which files are current. Reading all their files would be wrong."""

import os
import re
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from fsspec import AbstractFileSystem
from fsspec.implementations.arrow import ArrowFSWrapper
from fsspec.implementations.local import LocalFileSystem
from pyarrow import fs as arrow_fs

from dask_crossed.errors import CrossedError
from dask_crossed.sources.files import reaching
from dask_crossed.sources.lakes import delta

_REMEDIES = {
    "Delta": "Pass the path of the whole table, or a deltalake.DeltaTable of any version.",
    "Hudi": "Pass it as an Arrow stream or table, made of HudiTable(path).read_snapshot().",
    "Iceberg": "Pass it as an Arrow stream: PyIceberg's table.scan().to_arrow_batch_reader().",
}
_ICEBERG_LOG = re.compile(r"/metadata/(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?$")
_ANY_LOG = re.compile(rf"/_delta_log/|/\.hoodie/|{_ICEBERG_LOG.pattern}")
# No table format keeps its records in these.
_OTHER_FILES = re.compile(
    r"\.(csv|tsv|tab|txt|(nd)?jsonl?|arrows?|feather)(\.\w+)?$", re.IGNORECASE
)
# Each look at a remote folder costs a few requests.
_MOST_REMOTE_FOLDERS, _THREADS = 64, 16


def refuse_overwritten(
    fs: AbstractFileSystem | arrow_fs.FileSystem, paths: Collection[str], listed: Iterable[str] = ()
) -> None:
    """Fail if any of the files lies in a table, unless its log shows that the file is current.

    Logs are looked for in the folders above the files, and among the names already `listed`.
    """
    if isinstance(fs, arrow_fs.FileSystem):
        _refuse_on_arrows(fs, paths)
        return
    if "http" in fs.protocol:  # a web server has no folders to ask about
        return
    paths = [path for path in paths if not _OTHER_FILES.search(path)]
    folders = _folders_above(paths)
    with reaching("Cannot list the folders of the data"):
        if isinstance(fs, LocalFileSystem):
            kinds = [_kind_at(fs, folder) for folder in folders]
        else:
            seen = {name[: log.start()] for name in listed if (log := _ANY_LOG.search(name))}
            folders = [f for i, f in enumerate(folders) if i < _MOST_REMOTE_FOLDERS or f in seen]
            with ThreadPoolExecutor(_THREADS) as pool:
                kinds = list(pool.map(partial(_kind_at, fs), folders))
    for folder, kind in zip(folders, kinds, strict=True):
        if kind and not (kind == "Delta" and _are_current(fs, folder, paths)):
            raise CrossedError(
                f"{folder} has the files of a table in {kind}'s format, where overwritten records "
                f"may lie beside current ones. {_REMEDIES[kind]}"
            )


def _refuse_on_arrows(fs: arrow_fs.FileSystem, paths: Collection[str]) -> None:
    """Other file systems written in Python, such as deltalake's, serve a table's own files."""
    if isinstance(fs, arrow_fs.SubTreeFileSystem):
        refuse_overwritten(fs.base_fs, [fs.base_path + path for path in paths])
    elif isinstance(fs, arrow_fs.LocalFileSystem):
        absolute = [os.path.abspath(path).replace(os.sep, "/") for path in paths]
        refuse_overwritten(LocalFileSystem(), absolute)
    elif not isinstance(fs, arrow_fs.PyFileSystem):
        refuse_overwritten(ArrowFSWrapper(fs, skip_instance_cache=True), paths)
    elif isinstance(fs.handler, arrow_fs.FSSpecHandler):
        refuse_overwritten(fs.handler.fs, paths)


def _folders_above(paths: Iterable[str]) -> list[str]:
    """Those most likely to be a table's come first: the shallow ones that are no partition."""
    folders: set[str] = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in folders:
            folders.add(path)
    return sorted(folders, key=lambda name: (name.count("="), name.count("/"), name))


def _kind_at(fs: AbstractFileSystem, folder: str) -> str | None:
    # A user may be allowed to see a partition only.
    with suppress(PermissionError, FileNotFoundError):
        if fs.exists(f"{folder}/_delta_log"):
            return "Delta"
        if fs.exists(f"{folder}/.hoodie"):
            return "Hudi"
        metadata = f"{folder}/metadata"
        if fs.isdir(metadata) and any(map(_ICEBERG_LOG.search, fs.ls(metadata, detail=False))):
            return "Iceberg"
    return None


def _are_current(fs: AbstractFileSystem, folder: str, paths: Iterable[str]) -> bool:
    if isinstance(fs, ArrowFSWrapper):  # it does not give out the settings that reach the log
        return False
    table = delta.table_at(fs.unstrip_protocol(folder), fs.storage_options)
    inside = {path[len(folder) + 1 :] for path in paths if path.startswith(f"{folder}/")}
    return table is not None and inside <= set(delta.current_files(table).files)
