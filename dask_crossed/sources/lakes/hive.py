"""Columns that live in folder names, as in ``lake/year=2024/part.parquet``."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa

from dask_crossed.sources.files import File
from dask_crossed.sources.spelling import as_whole_numbers

_NULL = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")

Keys = dict[str, pa.Scalar]


def keys_of(files: Sequence[File]) -> list[Keys]:
    """Those of the folders below the files' root."""
    return partition_keys([file.path[len(file.root) :] for file in files])


def partition_keys(paths: Sequence[str]) -> list[Keys]:
    """Each path's keys: integers if every folder spells one plainly, so 007 stays apart from 7."""
    texts = list(map(_parse, paths))
    columns = {}
    for name in dict.fromkeys(name for keys in texts for name in keys):
        column = pa.array([keys.get(name) for keys in texts], pa.string())
        numbers, all_numbers = as_whole_numbers(column)
        if all_numbers and numbers.null_count < len(numbers):
            column = numbers
        is_plain = all(map(_PLAIN_INTEGER.fullmatch, column.drop_null().to_pylist()))
        columns[name] = column.cast(pa.int64()) if is_plain else column
    return [{name: columns[name][i] for name in keys} for i, keys in enumerate(texts)]


def _parse(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}
