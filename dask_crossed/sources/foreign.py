"""Other libraries' tables, as one of the few kinds that we read. None of them is imported."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
from scipy import sparse

from dask_crossed.engine.scratch import Address, Scratch
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources import frames
from dask_crossed.sources.batches import BATCH_RECORDS
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.lakes.logs import current_files, refuse_overwritten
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
    if isinstance(data, pa.RecordBatch):
        return pa.table(data)
    if is_a(data, "polars", "DataFrame"):
        return frames.to_arrow(data)
    if is_a(data, "polars", "LazyFrame"):
        schema = frames.to_arrow(data.clear().collect()).schema
        return Stream(schema, partial(frames.batches, data))
    if is_a(data, "duckdb", "DuckDBPyRelation"):
        stored = pa.RecordBatchReader.from_stream(data.limit(0)).schema
        schema = pa.schema(map(pa.Field.with_name, stored, data.columns))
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
    if isinstance(data, ds.Scanner):
        return Stream(data.projected_schema, lambda _: _scanned(data))
    if hasattr(data, "__arrow_c_stream__"):
        try:
            reader = pa.RecordBatchReader.from_stream(data)
        except pa.ArrowException:  # a single column is no table
            return data
        except OSError as error:
            raise _unreadable(error) from error
        is_one_shot = hasattr(data, "read_next_batch")
        return Stream(reader.schema, lambda _: _unless_used_up(reader) if is_one_shot else reader)
    return data


def spooled(stream: Stream, wanted: Wanted) -> Source:
    """Read the wanted columns now, a batch at a time, into temporary files."""
    selection = Selection("the table", columns=chosen(stream.schema, (), wanted))
    needs = selection.needs(stream.schema.names)
    scratch = Scratch()
    fragments = []
    for tables in _gathered(map(selection, _tables(stream, needs))):
        read = partial(_unspooled, scratch, scratch.put_all(map(_serialised, tables)))
        fragments.append(Fragment(read, sum(map(len, tables))))
    declared = common_schema(selection.columns, [selection.types(stream.schema)])
    return Source(selection.columns, fragments or [NO_RECORDS], lambda: declared)


def _tables(stream: Stream, names: list[str]) -> Iterator[pa.Table]:
    try:
        for batch in stream.read(names):
            yield pa.table(batch).select(names)
    except (OSError, pa.ArrowException) as error:
        raise _unreadable(error) from error


def _unreadable(error: Exception) -> CrossedError:
    return CrossedError(
        f"Cannot read the stream: {first_line(error)}. If it has been read before, make a new one."
    )


def _unless_used_up(reader: pa.RecordBatchReader) -> Iterator[pa.RecordBatch]:
    if (first := next(iter(reader), None)) is None:
        raise CrossedError(
            "There are no records in the stream: it is empty, or has been read before. Make a new "
            "one for each use, or pass a table."
        )
    yield first
    yield from reader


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


def _duckdb_batches(relation: Any, names: list[str]) -> Iterator[pa.RecordBatch]:
    """By position, since DuckDB ignores the case of names, and renames those that then clash."""
    positions = ", ".join(f"#{relation.columns.index(name) + 1}" for name in names)
    for batch in pa.RecordBatchReader.from_stream(relation.project(positions)):
        yield batch.rename_columns(names)


def _dataset(dataset: ds.Dataset) -> ds.FileSystemDataset | Stream:
    if isinstance(dataset, ds.FileSystemDataset):
        if dataset.filesystem is not None:
            refuse_overwritten(dataset.filesystem, dataset.files)
        with suppress(ValueError):  # it has a filter, which only its own scanner knows
            dataset.get_fragments()
            return dataset
    scanner = partial(dataset.scanner, fragment_readahead=1)
    return Stream(dataset.schema, lambda names: _scanned(scanner(columns=names)))


def _scanned(scanner: ds.Scanner) -> Iterator[pa.RecordBatch]:
    """A scanner shows its files only as it reads them, so they are checked at the end."""
    systems: dict[str, Any] = {}
    for batch, fragment in scanner.scan_batches():
        if isinstance(fragment, ds.FileFragment) and fragment.filesystem is not None:
            systems[fragment.path] = fragment.filesystem
        yield batch
    for fs, files in groupby(systems, systems.get):
        refuse_overwritten(fs, list(files))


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
