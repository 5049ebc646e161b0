"""From whatever the user has to a `Source`."""

import os
from collections.abc import Mapping
from typing import Any

import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.files import File, Paths, is_parquet, list_files
from dask_crossed.sources.filters import Filters
from dask_crossed.sources.frames import frame_names, from_dask, from_pandas, from_table
from dask_crossed.sources.layout import TextOptions
from dask_crossed.sources.parquet import from_parquet
from dask_crossed.sources.source import Source
from dask_crossed.sources.text import from_text

_ORIGIN = "_crossed_source"


def open_source(data: Any, wanted: Wanted) -> Source:
    """The wanted columns of a frame, a table or some files."""
    if isinstance(data, Source):
        return data
    if isinstance(data, dd.DataFrame):
        return _files_behind(data, wanted) or from_dask(data, wanted)
    if isinstance(data, pd.DataFrame):
        return from_pandas(data, wanted)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return from_table(pa.table(data), wanted)
    if is_paths(data):
        return open_files(data, wanted)
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
    raise CrossedError(
        f"Cannot read data of type {kind}. Pass a Dask or pandas DataFrame, an "
        "Arrow table, or the path of Parquet or text files."
    )


def is_paths(data: object) -> bool:
    """Whether this is a path or a list of paths."""
    paths = data if isinstance(data, list | tuple) else [data]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def open_files(
    paths: Paths,
    wanted: Wanted,
    filters: Filters = None,
    storage_options: Mapping[str, Any] | None = None,
    format: str | None = None,
    text: TextOptions | None = None,
) -> Source:
    """The wanted columns of Parquet or text files."""
    check_choice("format", format, (None, "parquet", "text", "csv"))
    files = list_files(paths, storage_options)
    if format == "parquet" if format else is_parquet(files):
        return from_parquet(files, wanted, filters)
    return from_text(files, wanted, filters, text or TextOptions())


def remember(frame: Any, source: Source) -> None:
    """Note that a frame is no more than this source, so that a fit can skip pandas."""
    object.__setattr__(frame, _ORIGIN, (frame._name, source))


def _files_behind(frame: Any, wanted: Wanted) -> Source | None:
    """The files themselves, if the frame is an untouched `dask_crossed.read` or `dd.read_parquet`.

    Going through pandas costs time, and turns integer labels into floats beside a null.
    """
    names = frame_names(frame._meta, wanted)
    name, source = vars(frame).get(_ORIGIN, (None, None))
    if name == frame._name:
        return source if source.names == tuple(names) else None
    try:  # Dask's internals: whatever is not just as expected takes the general route
        expr = frame.expr
        while type(expr).__name__ == "Projection":
            expr = expr.frame
        if type(expr).__name__ != "ReadParquetFSSpec":
            return None
        info = expr._dataset_info
        plain = (
            expr.engine.__name__ == "ArrowDatasetEngine"
            and not expr.filters
            and expr.operand("_partitions") is None
            and set(expr.kwargs) <= {"dtype_backend"}
            and set(names) <= set(info["physical_schema"].names)
        )
        fs, paths = info["fs"], info["ds"].files
    except (AttributeError, KeyError, ValueError):
        return None
    if not plain or not paths:
        return None
    with File(fs, paths[0], 0).blame("Parquet"):
        files = [File(fs, *pair) for pair in zip(paths, fs.sizes(paths), strict=True)]
    return from_parquet([file for file in files if file.size], names)
