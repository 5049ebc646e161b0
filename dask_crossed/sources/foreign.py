"""Other libraries' tables, as one of the few kinds that we read. None of them is imported."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
from fsspec.implementations.local import LocalFileSystem
from pyarrow import fs as arrow_fs
from scipy import sparse

from dask_crossed.engine.scratch import Address, Scratch
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources.batches import BATCH_RECORDS
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.lakes.delta import current_files
from dask_crossed.sources.lakes.logs import refuse_table_formats
from dask_crossed.sources.lakes.selection import Selection, chosen, common_schema
from dask_crossed.sources.source import NO_RECORDS, Fragment, Source


@dataclass(frozen=True)
class Stream:
    """Batches that may come only once. `read` takes the names of the columns that are needed."""

    schema: pa.Schema
    read: Callable[[list[str]], Iterable[pa.RecordBatch | pa.Table]]


def is_a(data: object, module: str, name: str) -> bool:
    """Whether this is of a library's class. It cannot be if nobody has imported that library."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def adopted(data: Any) -> object:
    """A pandas frame, an Arrow table, a dataset of files or a `Stream`; the rest as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | pa.Table):
        return data
    if isinstance(data, pa.RecordBatch) or is_a(data, "polars", "DataFrame"):
        return pa.table(data)
    if is_a(data, "polars", "LazyFrame"):
        return Stream(pa.table(data.clear().collect()).schema, partial(_polars_batches, data))
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        schema = pa.RecordBatchReader.from_stream(data.limit(0)).schema
        return Stream(schema, partial(_duckdb_batches, data))
    if is_a(data, "deltalake", "DeltaTable"):
        return current_files(data)
    if isinstance(data, ds.Dataset):
        return _dataset(data)
    if sparse.issparse(data):
        entries = data.tocoo(copy=True)
        entries.sum_duplicates()
        return pa.table({"row": entries.row, "col": entries.col, "value": entries.data})
    if isinstance(data, Mapping):
        return _columns(data)
    reader = data.to_reader() if isinstance(data, ds.Scanner) else data
    if hasattr(reader, "__arrow_c_stream__"):
        try:
            reader = pa.RecordBatchReader.from_stream(reader)
        except pa.ArrowException:  # a single column is no table
            return data
        return Stream(reader.schema, lambda _: reader)
    return data


def spooled(stream: Stream, wanted: Wanted) -> Source:
    """Read the wanted columns now, a batch at a time, into temporary files."""
    selection = Selection("the table", columns=chosen(stream.schema, (), wanted))
    needs = selection.needs(stream.schema.names)
    scratch = Scratch()
    fragments = []
    selected = (selection(pa.table(batch).select(needs)) for batch in stream.read(needs))
    for tables in _gathered(selected):
        read = partial(_unspooled, scratch, scratch.put_all(map(_serialised, tables)))
        fragments.append(Fragment(read, sum(map(len, tables))))
    declared = common_schema(selection.columns, [selection.types(stream.schema)])
    return Source(selection.columns, fragments or [NO_RECORDS], lambda: declared)


def _gathered(tables: Iterable[pa.Table]) -> Iterator[list[pa.Table]]:
    waiting, size = [], 0
    for table in tables:
        for batch in table.to_batches(BATCH_RECORDS):
            waiting.append(pa.Table.from_batches([batch]))
            if (size := size + len(batch)) >= 2 * BATCH_RECORDS:
                yield waiting
                waiting, size = [], 0
    if waiting:
        yield waiting


def _serialised(table: pa.Table) -> pa.Buffer:
    """Pickled as it is, a slice would take its whole table along."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return sink.getvalue()


def _unspooled(scratch: Scratch, addresses: list[Address]) -> Iterator[pa.Table]:
    return (pa.ipc.open_stream(scratch.get(address)).read_all() for address in addresses)


def _polars_batches(frame: Any, names: list[str]) -> Iterable[pa.Table]:
    narrow = frame.select(names)
    can_stream = hasattr(narrow, "collect_batches")
    return map(pa.table, narrow.collect_batches() if can_stream else [narrow.collect()])


def _duckdb_batches(relation: Any, names: list[str]) -> pa.RecordBatchReader:
    quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in names)
    return pa.RecordBatchReader.from_stream(relation.project(quoted))


def _dataset(dataset: ds.Dataset) -> ds.FileSystemDataset | Stream:
    if isinstance(dataset, ds.FileSystemDataset):
        if isinstance(dataset.filesystem, arrow_fs.LocalFileSystem):
            refuse_table_formats(LocalFileSystem(), "The dataset", (), dataset.files)
        try:
            dataset.get_fragments()
            return dataset
        except ValueError:  # it has a filter, which only its own scanner knows
            pass
    return Stream(
        dataset.schema, lambda names: dataset.to_batches(columns=names, fragment_readahead=1)
    )


def _columns(arrays: Mapping[Any, Any]) -> pd.DataFrame | pa.Table:
    is_arrow = any(
        hasattr(x, "__arrow_c_array__") or type(x).__module__.startswith(("pyarrow", "polars"))
        for x in arrays.values()
    )
    try:
        if is_arrow:
            return pa.table(dict(arrays))
        # By position: Series must not be matched up by their indexes.
        columns = {name: getattr(x, "array", x) for name, x in arrays.items()}
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise CrossedError(
            f"Cannot make a table of the dict: {first_line(error)}. Give it one array for each "
            "column, all of one length."
        ) from None
