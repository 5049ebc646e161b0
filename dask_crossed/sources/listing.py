"""From a path, folder, glob, list or URL to the data files that it means, and their format."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from glob import escape, has_magic
from itertools import takewhile
from typing import Any

from fsspec import AbstractFileSystem

from dask_crossed.errors import CrossedError
from dask_crossed.sources.files import File, Options, Path, reaching, resolve
from dask_crossed.sources.lakes.logs import refuse_overwritten
from dask_crossed.sources.text.blocks import open_bytes

_NOT_DATA = re.compile(
    r"(\.(crc|md5|sha1|sha256|sha512|md|tmp|metadata)|_\$folder\$|"
    r"(^|/)(readme|manifest|(md5|sha\d+)sums)(\.txt)?)$",
    re.IGNORECASE,
)

# What each format is called, and how its files' names end.
_ENDINGS = {
    "parquet": ("Parquet", r"parquet|parq|pq"),
    "text": ("text", r"(csv|tsv|tab)(\.\w+)?"),
    "arrow": ("Arrow", r"arrows?|feather|ipc"),
    "orc": ("ORC", r"orc"),
    "json": ("JSON lines", r"(jsonl|ndjson)(\.\w+)?"),
}
# ORC's three letters are followed by binary data, which tells them from a line of text.
_STARTS = {rb"PAR1": "parquet", rb"ARROW1\0|\xff{4}": "arrow", rb"(?s)ORC.*[\0-\x08]": "orc"}
# What is not read: its first bytes, or its ending and a NUL; and the function of pandas that does.
_OTHERS = {
    "Stata": (rb"<stata_dta>", r"dta", "read_stata"),
    "SPSS": (rb"\$FL[23]", r"z?sav|por", "read_spss"),
    "SAS": (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", r"sas7bdat|xpt", "read_sas"),
    "Excel": (rb"\xd0\xcf\x11\xe0", r"xls[xmb]?|ods", "read_excel"),
    "Feather 1": (rb"FEA1", r"fea", "read_feather"),
    "a JSON array": (rb"\s*\[\s*\{", r"json", "read_json"),
}


def list_files(paths: Sequence[Path], storage_options: Options) -> list[File]:
    """The data files under these paths, in a stable order, each once."""
    files: dict[str, File] = {}
    listed: list[str] = []
    for path in paths:
        with reaching(f"Cannot list {path}"):
            found, names = _expand(*resolve(path, storage_options))
        listed += names
        if not found:
            raise CrossedError(f"There are no data files at {path}. Check the path.")
        files.update((file.fs.unstrip_protocol(file.path), file) for file in found)
    # One file that is asked for by name holds one version of its records.
    if listed or len(files) > 1:
        for fs in dict.fromkeys(file.fs for file in files.values()):
            refuse_overwritten(fs, [f.path for f in files.values() if f.fs == fs], listed)
    if not (filled := [file for file in files.values() if file.size]):
        where = ", ".join(map(str, paths))
        raise CrossedError(f"There are no records in {where}: every file is empty.")
    levels = zip(*(root.split("/") for root in {file.root for file in filled}), strict=False)
    root = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))
    return [replace(file, root=root) for file in filled]


def _expand(fs: AbstractFileSystem, path: str) -> tuple[list[File], list[str]]:
    """The data files, and all the names that were listed to find them."""
    if has_magic(path) and not fs.exists(path):
        root = _literal_root(fs, path)
        found: dict[str, Any] = {}
        for match, info in fs.glob(escape(root) + path[len(root) :], detail=True).items():
            is_folder = info["type"] == "directory"
            found.update(fs.find(match, detail=True) if is_folder else {match: info})
    elif fs.isfile(path):
        return [_file(fs, path, fs.info(path), path.rpartition("/")[0])], []
    else:
        root, found = path.rstrip("/"), fs.find(path, detail=True)
    names = sorted((name for name in found if _is_data(name[len(root) :])), key=_natural)
    # Beside other files, JSON describes the data.
    names = [name for name in names if not name.lower().endswith(".json")] or names
    return [_file(fs, name, found[name], root) for name in names], list(found)


def _literal_root(fs: AbstractFileSystem, pattern: str) -> str:
    """The folder where a pattern starts. One that exists, such as ``lake[1]``, is no pattern."""
    folders = pattern.split("/")[:-1]
    for i, name in enumerate(folders):
        if has_magic(name) and not fs.exists("/".join(folders[: i + 1])):
            return "/".join(folders[:i])
    return "/".join(folders)


def _file(fs: AbstractFileSystem, path: str, info: dict[str, Any], root: str) -> File:
    if info.get("islink") and os.path.isdir(path):
        raise CrossedError(f"{path} is a link to a folder. List that folder as a path of its own.")
    size = info["size"]
    if size is None or (not size and info["type"] == "other"):
        raise CrossedError(f"{path} is a stream, and the data are read twice. Save it to a file.")
    return File(fs, path, size, root)


def _is_data(relative: str) -> bool:
    hidden = any(part[:1] in ("_", ".") and "=" not in part for part in relative.split("/"))
    return not (hidden or relative.endswith("/") or _NOT_DATA.search(relative))


def _natural(name: str) -> list[int | str]:
    """Sorts part.2 before part.10."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", name))]


def format_of(files: list[File], compression: str | None) -> str:
    """One of `choices.FORMATS`."""
    named = {
        name: f"{title} ({example.path})"
        for name, (title, ending) in _ENDINGS.items()
        if (example := next((file for file in files if _ends(file, ending)), None))
    }
    if len(named) > 1:
        first, second, *_ = named.values()
        raise CrossedError(f"Found both {first} and {second}. Use a glob that picks one kind.")
    if named:
        return next(iter(named))
    with files[0].blame("data"), files[0].fs.open(files[0].path) as handle:
        start = handle.read(512)
    for title, (mark, ending, reader) in _OTHERS.items():
        if re.match(mark, start) or (_ends(files[0], ending) and b"\0" in start):
            raise CrossedError(
                f"{files[0].path} is in the format of {title}. Read it with pandas.{reader}, and "
                "pass the frame."
            )
    found = (name for mark, name in _STARTS.items() if re.match(mark, start))
    return next(found, None) or ("json" if _starts_with_object(files[0], compression) else "text")


def _ends(file: File, ending: str) -> bool:
    return bool(re.search(rf"\.({ending})$", file.path, re.IGNORECASE))


def _starts_with_object(file: File, compression: str | None) -> bool:
    with open_bytes(file, compression) as (stream, _):
        start = stream.read(1 << 16).removeprefix(b"\xef\xbb\xbf").lstrip()
    try:
        return start.startswith(b"{") and isinstance(json.loads(start.partition(b"\n")[0]), dict)
    except ValueError:  # a very long line, or an object that spans lines
        return _ends(file, r"json(\.\w+)?")
