"""Table formats whose logs say which files are current. Reading all their files would be wrong."""

from collections.abc import Collection, Iterator

from fsspec import AbstractFileSystem

from dask_crossed.errors import CrossedError

_REMEDIES = {
    "Delta": "Pass the path of the whole table, or a deltalake.DeltaTable.",
    "Hudi": "Pass it as an Arrow stream or table, made of HudiTable(path).read_snapshot().",
    "Iceberg": "Pass it as an Arrow stream: PyIceberg's table.scan().to_arrow_batch_reader().",
}
_MARKS = {"/_delta_log/": "Delta", "/.hoodie/": "Hudi", ".metadata.json": "Iceberg"}
# Files in more folders than this are taken to be alike.
_MOST_FOLDERS = 20


def refuse_table_formats(
    fs: AbstractFileSystem, root: str, listed: Collection[str], chosen: Collection[str]
) -> None:
    """Fail if a log is among the `listed` files, or above the folders of the `chosen` ones."""
    kinds = (kind for name in listed for mark, kind in _MARKS.items() if mark in name)
    tables = list(dict.fromkeys(map(_table_folder, chosen)))[:_MOST_FOLDERS]
    if kind := next(kinds, None) or next((k for top in tables for k in _kinds_at(fs, top)), None):
        raise CrossedError(
            f"{root} has the files of a table in {kind}'s format, where overwritten records may "
            f"lie beside current ones. {_REMEDIES[kind]}"
        )


def _table_folder(path: str) -> str:
    """The file's folder, or the one above its partition keys."""
    folders = path.split("/")[:-1]
    while folders and "=" in folders[-1]:
        folders.pop()
    return "/".join(folders)


def _kinds_at(fs: AbstractFileSystem, folder: str) -> Iterator[str]:
    try:
        if fs.exists(f"{folder}/_delta_log"):
            yield "Delta"
        if fs.exists(f"{folder}/.hoodie"):
            yield "Hudi"
        metadata = f"{folder.removesuffix('/data')}/metadata"
        is_there = folder.endswith("/data") and fs.isdir(metadata)
        if is_there and any(".metadata.json" in name for name in fs.ls(metadata, detail=False)):
            yield "Iceberg"
    except PermissionError:  # a user may be allowed to see a partition only
        return
