"""From whatever the user has to a `Source`."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeGuard

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
from dask.base import tokenize

from dask_crossed.choices import FORMATS
from dask_crossed.engine.graph import no_records
from dask_crossed.engine.internals import parquet_files, parquet_lakes
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.sources.columns import MissingColumnError, Wanted, fold
from dask_crossed.sources.files import File, Options, Paths
from dask_crossed.sources.foreign import Stream, adopted, is_a, spooled
from dask_crossed.sources.frames import (
    frame_columns,
    from_dask,
    from_pandas,
    from_table,
    wanted_only,
)
from dask_crossed.sources.lakes.arrow import from_arrow_files, from_dataset
from dask_crossed.sources.lakes.filters import Filter, Filters
from dask_crossed.sources.lakes.logs import current_files, refuse_overwritten, table_at
from dask_crossed.sources.lakes.parquet import from_parquet
from dask_crossed.sources.listing import format_of, list_files
from dask_crossed.sources.source import Source
from dask_crossed.sources.text.delimited import from_text
from dask_crossed.sources.text.dialect import TextOptions
from dask_crossed.sources.text.json_lines import from_json

_ORIGIN = "_crossed_source"

# Opens any columns of the files that a path meant at one moment.
Snapshot = Callable[[Wanted], Source]


@dataclass(frozen=True)
class Files:
    """Paths, and how to read what is there."""

    paths: Paths
    filters: Filters = None
    storage_options: Options = None
    format: str | None = None
    text: TextOptions = field(default_factory=TextOptions)

    def open(self, wanted: Wanted) -> Source:
        return self.snapshot()(wanted)

    def snapshot(self) -> Snapshot:
        """Settle which files are meant, or which version of a table."""
        check_choice("format", self.format, (None, *FORMATS, "csv"))
        condition = Filter.of(self.filters)
        paths = [self.paths] if isinstance(self.paths, str | os.PathLike) else self.paths
        if len(paths) == 1 and (table := table_at(paths[0], self.storage_options)):
            return partial(from_dataset, current_files(table), condition=condition)
        files = list_files(paths, self.storage_options)
        snapshot = self._of_files(files, condition)
        return partial(_of_many_files, snapshot) if files[1:] else snapshot

    def _of_files(self, files: list[File], condition: Filter) -> Snapshot:
        format = self.format or format_of(files, self.text.compression)
        if format == "parquet":
            return partial(from_parquet, files, condition=condition)
        if format in ("arrow", "orc"):
            return partial(from_arrow_files, files, format, condition=condition)
        from_lines = from_json if format == "json" else from_text
        return partial(from_lines, files, condition=condition, options=self.text)


def _of_many_files(snapshot: Snapshot, wanted: Wanted) -> Source:
    try:
        return snapshot(wanted)
    except MissingColumnError as error:
        raise MissingColumnError(
            f"{error} If only some files have it, leave out the others, or add it to them."
        ) from None


class _Origin(NamedTuple):
    token: str
    source: Source
    snapshot: Snapshot
    # Whether no column was asked for, so that the frame stands for all that the files have.
    is_open: bool


def open_source(data: object, wanted: Wanted) -> Source:
    """The wanted columns of a frame, a table or some files. A `Source` has just those already."""
    if isinstance(data, Source):
        return data
    data = Files(data) if is_paths(data) else data
    data = adopted(wanted_only(data, wanted) if is_a(data, "polars", "DataFrame") else data)
    if isinstance(data, Stream):
        return spooled(data, wanted)
    if isinstance(data, ds.FileSystemDataset):
        return from_dataset(data, wanted, Filter())
    if isinstance(data, Files):
        return data.open(wanted)
    if isinstance(data, dd.DataFrame):
        return _open_dask(data, wanted)
    if isinstance(data, pd.DataFrame):
        return from_pandas(data, wanted)
    if isinstance(data, pa.Table):
        return from_table(data, wanted)
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    raise CrossedError(
        f"Cannot read data of type {kind}. Pass a table of Dask, pandas, Polars, DuckDB or "
        "Arrow, a dict of arrays, a sparse matrix, or the path of some files."
    )


def opener(data: object) -> Snapshot:
    """What opens any columns of the data. Files are listed, and a stream is taken, just once."""
    data = Files(data) if is_paths(data) else data
    if isinstance(data, Files):
        return data.snapshot()
    return partial(open_source, data if is_a(data, "polars", "DataFrame") else adopted(data))


def is_paths(data: object) -> TypeGuard[Paths]:
    """Whether this is a path or a list of paths."""
    paths = data if isinstance(data, list | tuple) else [data]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def remember(frame: dd.DataFrame, source: Source, snapshot: Snapshot, is_open: bool) -> None:
    """Note that a frame is no more than some files, so that a fit can skip pandas."""
    object.__setattr__(frame, _ORIGIN, _Origin(tokenize(frame), source, snapshot, is_open))


def beyond(frame: dd.DataFrame, wanted: Wanted) -> Source | None:
    """The wanted columns of the files that a frame stands for, if it does not show them all."""
    origin = _origin(frame)
    named = {fold(column.name) for column in wanted if column.name is not None}
    if origin and origin.is_open and not named <= set(map(fold, frame.columns)):
        return origin.snapshot(wanted)
    return None


def _origin(frame: dd.DataFrame) -> _Origin | None:
    origin: _Origin | None = vars(frame).get(_ORIGIN)
    return origin if origin and origin.token == tokenize(frame) else None


def refuse_stale_files(frame: dd.DataFrame) -> None:
    """Fail if the frame may read overwritten files of a table that has a log."""
    for fs, paths in parquet_lakes(frame):
        refuse_overwritten(fs, paths)


def _open_dask(frame: dd.DataFrame, wanted: Wanted) -> Source:
    """The files themselves, if the frame is an untouched `dask_crossed.read` or `dd.read_parquet`.

    Going through pandas costs time, and turns integer labels into floats beside a null.
    """
    if source := beyond(frame, wanted):
        return source
    columns = frame_columns(no_records(frame), wanted)
    if origin := _origin(frame):
        return origin.source if origin.source.columns == columns else origin.snapshot(columns)
    refuse_stale_files(frame)
    if files := _files_behind(frame, [column.name for column in columns]):
        return from_parquet(files, columns, Filter())
    return from_dask(frame, wanted)


def _files_behind(frame: dd.DataFrame, names: Sequence[Hashable]) -> list[File]:
    if not (stored := parquet_files(frame, names)):
        return []
    fs, paths = stored
    with File(fs, paths[0], 0).blame("Parquet"):
        sizes = zip(paths, fs.sizes(paths), strict=True)
    return [File(fs, path, size) for path, size in sizes if size]
