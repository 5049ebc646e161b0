"""From whatever the user has to a `Source`."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeGuard

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
from dask.base import tokenize

from dask_crossed.engine.graph import no_records
from dask_crossed.engine.internals import parquet_files
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.files import File, Options, Paths, is_parquet, list_files
from dask_crossed.sources.filters import Filters
from dask_crossed.sources.frames import frame_columns, from_dask, from_pandas, from_table
from dask_crossed.sources.lakes.parquet import from_parquet
from dask_crossed.sources.source import Source
from dask_crossed.sources.text.layout import TextOptions
from dask_crossed.sources.text.scan import from_text

_ORIGIN = "_crossed_source"


@dataclass(frozen=True)
class Files:
    """Paths, and how to read what is there."""

    paths: Paths
    filters: Filters = None
    storage_options: Options = None
    format: str | None = None
    text: TextOptions = field(default_factory=TextOptions)

    def open(self, wanted: Wanted) -> Source:
        check_choice("format", self.format, (None, "parquet", "text", "csv"))
        files = list_files(self.paths, self.storage_options)
        if self.format == "parquet" if self.format else is_parquet(files):
            return from_parquet(files, wanted, self.filters)
        return from_text(files, wanted, self.filters, self.text)


class _Origin(NamedTuple):
    token: str
    source: Source
    files: Files


def open_source(data: object, wanted: Wanted) -> Source:
    """The wanted columns of a frame, a table or some files."""
    if isinstance(data, Files):
        return data.open(wanted)
    if isinstance(data, dd.DataFrame):
        return _open_dask(data, wanted)
    if isinstance(data, pd.DataFrame):
        return from_pandas(data, wanted)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return from_table(pa.table(data), wanted)
    if is_paths(data):
        return Files(data).open(wanted)
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    raise CrossedError(
        f"Cannot read data of type {kind}. Pass a Dask or pandas DataFrame, an "
        "Arrow table, or the path of Parquet or text files."
    )


def is_paths(data: object) -> TypeGuard[Paths]:
    """Whether this is a path or a list of paths."""
    paths = data if isinstance(data, list | tuple) else [data]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def remember(frame: dd.DataFrame, source: Source, files: Files) -> None:
    """Note that a frame is no more than some files, so that a fit can skip pandas."""
    object.__setattr__(frame, _ORIGIN, _Origin(tokenize(frame), source, files))


def _open_dask(frame: dd.DataFrame, wanted: Wanted) -> Source:
    """The files themselves, if the frame is an untouched `dask_crossed.read` or `dd.read_parquet`.

    Going through pandas costs time, and turns integer labels into floats beside a null.
    """
    columns = frame_columns(no_records(frame), wanted)
    origin: _Origin | None = vars(frame).get(_ORIGIN)
    if origin and origin.token == tokenize(frame):
        return origin.source if origin.source.columns == columns else origin.files.open(columns)
    if files := _files_behind(frame, [column.name for column in columns]):
        return from_parquet(files, columns)
    return from_dask(frame, wanted)


def _files_behind(frame: dd.DataFrame, names: Sequence[Hashable]) -> list[File]:
    if not (stored := parquet_files(frame, names)):
        return []
    with File(stored.fs, stored.paths[0], 0).blame("Parquet"):
        sizes = zip(stored.paths, stored.fs.sizes(stored.paths), strict=True)
    return [File(stored.fs, path, size) for path, size in sizes if size]
