"""Sources from what `pyarrow.dataset` reads: its datasets, and Arrow and ORC files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources.batches import BATCH_RECORDS
from dask_crossed.sources.columns import Wanted
from dask_crossed.sources.files import File
from dask_crossed.sources.lakes.filters import Filter
from dask_crossed.sources.lakes.selection import Selection, chosen, common_schema, possible_files
from dask_crossed.sources.source import NO_RECORDS, Fragment, Source

# Our own tasks are the threads, and read-ahead would fill the memory.
_ONE_AT_A_TIME = {"batch_size": BATCH_RECORDS, "batch_readahead": 1, "use_threads": False}


@dataclass(frozen=True)
class _FileScan:
    file: File
    format: str
    selection: Selection

    def schema(self) -> pa.Schema:
        with self.file.handle(self._title) as handle:
            opened = self._open(handle)
            return opened.physical_schema if isinstance(opened, ds.Fragment) else opened.schema

    def __call__(self) -> Iterator[pa.Table]:
        columns = self.selection.needs(self.schema().names)
        with self.file.handle(self._title) as handle:
            opened = self._open(handle)
            if isinstance(opened, ds.Fragment):
                opened = opened.to_batches(columns=columns, **_ONE_AT_A_TIME)
            for batch in opened:
                yield self.selection(pa.Table.from_batches([batch]).select(columns))

    @property
    def _title(self) -> str:
        return "ORC" if self.format == "orc" else "Arrow"

    def _open(self, handle: BinaryIO) -> ds.Fragment | pa.RecordBatchReader:
        is_file = handle.read(6) == b"ARROW1"
        handle.seek(0)
        if self.format == "orc":
            return ds.OrcFileFormat().make_fragment(handle)
        return ds.IpcFileFormat().make_fragment(handle) if is_file else pa.ipc.open_stream(handle)


def from_arrow_files(files: list[File], format: str, wanted: Wanted, condition: Filter) -> Source:
    """The wanted columns of "arrow" or "orc" files, from the records that pass the filter."""
    kept = [
        _FileScan(file, format, Selection(file.path, keys, condition.given(keys)))
        for file, keys in possible_files(files, condition)
    ]
    schemas = [scan.schema() for scan in kept]
    columns = chosen(schemas[0], kept[0].selection.keys, wanted, kept[0].file.path)
    selections = [replace(scan.selection, columns=columns) for scan in kept]
    declared = common_schema(columns, list(map(Selection.types, selections, schemas)))
    # Without a count of the records, a large file is cut by a guess of 4 bytes to a value.
    fragments = [
        Fragment(
            replace(scan, selection=replace(own, declared=declared)),
            scan.file.size // (4 * len(schema)) + 1,
            file=scan.file.path,
        )
        for scan, own, schema in zip(kept, selections, schemas, strict=True)
    ]
    return Source(columns, fragments, lambda: declared)


def _scan_fragment(
    fragment: ds.FileFragment, schema: pa.Schema, selection: Selection
) -> Iterator[pa.Table]:
    columns = selection.needs(schema.names)
    try:
        for batch in fragment.to_batches(schema, columns, **_ONE_AT_A_TIME):
            yield selection(pa.Table.from_batches([batch]))
    except (OSError, pa.ArrowException) as error:
        raise CrossedError(
            f"Cannot read {fragment.path}: {first_line(error)}. Check that every worker can reach "
            "it."
        ) from None


def from_dataset(dataset: ds.FileSystemDataset, wanted: Wanted, condition: Filter) -> Source:
    """The wanted columns of a dataset's files, each of which a task can read on its own."""
    schema = dataset.schema
    selection = Selection("the dataset", {}, condition, chosen(schema, (), wanted))
    try:
        parts = _parts(dataset, condition.for_statistics(schema))
    except pa.ArrowException:  # the records will show whether the filter fits its columns
        parts = _parts(dataset, pc.scalar(True))
    fragments = [
        Fragment(partial(_scan_fragment, part, schema, selection), size, file=part.path)
        for part, size in parts
    ]
    declared = common_schema(selection.columns, [selection.types(schema)])
    return Source(selection.columns, fragments or [NO_RECORDS], lambda: declared)


def _parts(
    dataset: ds.FileSystemDataset, wanted: pc.Expression
) -> list[tuple[ds.FileFragment, int | None]]:
    """The files, or Parquet's row groups with their sizes, that may have wanted records."""
    parts: list[tuple[ds.FileFragment, int | None]] = []
    for file in dataset.get_fragments(wanted):
        if isinstance(file, ds.ParquetFileFragment):
            groups = file.split_by_row_group(wanted, dataset.schema)
            parts += [(_without_statistics(g, file), g.row_groups[0].num_rows) for g in groups]
        else:
            parts.append((file, None))
    return parts


def _without_statistics(part: ds.FileFragment, whole: ds.FileFragment) -> ds.FileFragment:
    """Arrow fills a column in from its statistics if they show one value, and they ignore NaN."""
    groups = [group.id for group in part.row_groups]
    return whole.format.make_fragment(
        whole.path, whole.filesystem, whole.partition_expression, groups
    )
