"""Columns that live in folder names, as in ``lake/year=2024/part.parquet``."""

import datetime
import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa

from dask_crossed.sources.files import File

_NULL = "__HIVE_DEFAULT_PARTITION__"
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")

Keys = dict[str, pa.Scalar]


def partition_keys(files: Sequence[File]) -> list[Keys]:
    """Each file's keys: integers if every folder spells one plainly, so 007 stays apart from 7."""
    texts = [_parse(file.path) for file in files]
    types = {}
    for name in dict.fromkeys(name for keys in texts for name in keys):
        spellings = {keys.get(name) for keys in texts}
        plain = all(text is None or _PLAIN_INTEGER.fullmatch(text) for text in spellings)
        types[name] = pa.int64() if plain else pa.string()
    return [
        {name: pa.scalar(text, pa.string()).cast(types[name]) for name, text in keys.items()}
        for keys in texts
    ]


def comparable(key: pa.Scalar, example: object) -> pa.Scalar:
    """A key in the type of the value that a filter compares it with: month=01 equals 1."""
    if isinstance(example, datetime.date | str | bool | int | float):
        return key.cast(pa.string()).cast(pa.scalar(example).type)
    return key


def _parse(path: str) -> dict[str, str | None]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(name): None if text == _NULL else unquote(text) for name, text in pairs}
