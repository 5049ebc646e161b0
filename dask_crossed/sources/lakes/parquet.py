"""Sources from Parquet files, read straight into Arrow."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import BinaryIO, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from dask_crossed.arrays import entry_type
from dask_crossed.errors import CrossedError
from dask_crossed.sources.batches import BATCH_RECORDS
from dask_crossed.sources.columns import Kind, Wanted, fold, of_kind
from dask_crossed.sources.files import File
from dask_crossed.sources.lakes.filters import Filter, keys_of, partition_keys
from dask_crossed.sources.lakes.selection import Selection, chosen, common_schema
from dask_crossed.sources.source import NO_RECORDS, PARTITION_RECORDS, Fragment, Source

_T = TypeVar("_T")

# Footers are read up front only where splitting can pay: in large files, or when there are few.
_FEW_FILES = 64
_LARGE_BYTES = 16 << 20
_MIN_FRAGMENTS = 8


@dataclass(frozen=True)
class _ParquetScan:
    """Some row groups of one file, or all.

    Attributes
    ----------
    planned
        The records and the row groups that the file had when those groups were picked.
    int96_unit
        For Spark's timestamps, which in nanoseconds wrap round beyond the year 2262.
    """

    file: File
    selection: Selection
    groups: list[int] | None = None
    planned: tuple[int, int] | None = None
    int96_unit: str = "us"

    def footer(self) -> pq.FileMetaData:
        with self.file.handle("Parquet") as handle:
            if handle.seek(0, os.SEEK_END) != self.file.size:
                raise self.file.changed()
            return pq.read_metadata(handle)

    def types(self) -> list[pa.DataType]:
        with self.file.handle("Parquet") as handle:
            return self.selection.types(self._reader(handle).schema_arrow)

    def __call__(self) -> Iterator[pa.Table]:
        with self.file.handle("Parquet") as handle:
            reader, selection = self._reader(handle), self.selection
            footer, stored = reader.metadata, reader.schema_arrow
            if self.planned not in (None, _shape(footer)):
                raise self.file.changed()
            if not footer.num_rows:
                return
            columns = selection.needs(stored.names)
            labels = of_kind(Kind.LABEL, selection.columns, selection.spell(stored.names))
            # Asking for a categorical's codes would lose that it is ordered.
            plain = [f.name for f in stored if f.name in labels and f.type == entry_type(f.type)]
            coded = _dictionary_coded(footer, plain) if selection.filter.keeps_all else []
            if coded or not self.file.is_local:
                reader = self._reader(handle, metadata=footer, read_dictionary=coded)
            # A row group at a time, since Arrow keeps all that one call has buffered.
            for group in self._possible(handle, footer, stored):
                if footer.row_group(group).num_rows <= BATCH_RECORDS:
                    yield selection(reader.read_row_group(group, columns, use_threads=False))
                    continue
                batches = reader.iter_batches(BATCH_RECORDS, [group], columns, use_threads=False)
                for batch in batches:
                    yield selection(pa.Table.from_batches([batch]))

    def fragment(self, n_records: int) -> Fragment:
        return Fragment(self, n_records, file=self.file.path, read_last=self._read_last)

    def _read_last(self, n_columns: int) -> Iterator[pa.Table]:
        own = self.selection
        declared = own.declared and pa.schema(list(own.declared)[-n_columns:])
        selection = replace(own, columns=own.columns[-n_columns:], declared=declared)
        return replace(self, selection=selection)()

    def _reader(self, handle: BinaryIO, **options: object) -> pq.ParquetFile:
        return pq.ParquetFile(
            handle,
            pre_buffer=not self.file.is_local,
            coerce_int96_timestamp_unit=self.int96_unit,
            **options,
        )

    def _possible(
        self, handle: BinaryIO, footer: pq.FileMetaData, stored: pa.Schema
    ) -> Sequence[int]:
        """The row groups that their statistics and the file's keys do not rule out."""
        groups = self.groups or range(footer.num_row_groups)
        selection = self.selection
        if selection.filter.keeps_all:
            return groups
        facts = pc.scalar(True)
        for name, key in selection.keys.items():
            if name not in stored.names:
                stored = stored.append(pa.field(name, key.type))
                facts &= pc.field(name) == key if key.is_valid else pc.field(name).is_null()
        fragment = ds.ParquetFileFormat().make_fragment(handle, partition_expression=facts)
        try:
            left = fragment.subset(selection.filter.for_statistics(stored), stored)
        except pa.ArrowException:  # the records will show whether the filter fits its columns
            return groups
        return sorted({group.id for group in left.row_groups} & set(groups))


def from_parquet(files: list[File], wanted: Wanted, condition: Filter) -> Source:
    """The wanted columns of these files, from the records that pass the filter."""
    keyed = zip(files, keys_of(files), strict=True)
    scans = [
        _ParquetScan(file, Selection(file.path, keys, condition.given(keys)))
        for file, keys in keyed
    ]
    first, footer = _first_with_records(scans)
    stored = footer.schema.to_arrow_schema()
    # A key above the root never hides a column, but it still serves whoever names it.
    (outer,) = partition_keys([f"{files[0].root}/"])
    asked = [*(column.name for column in wanted), *condition.mentions(list(outer))]
    unstored = set(map(fold, asked)) - set(map(fold, stored.names))
    outer = {name: key for name, key in outer.items() if fold(name) in unstored}
    columns = chosen(stored, outer | first.selection.keys, wanted, first.file.path)
    unit = "ns" if _has_nanoseconds(first, footer, [column.name for column in columns]) else "us"

    def completed(scan: _ParquetScan) -> _ParquetScan:
        own = scan.selection
        selection = Selection(own.where, outer | own.keys, own.filter.given(outer), columns)
        return replace(scan, selection=selection, int96_unit=unit)

    first = completed(first)
    scans = [scan for scan in map(completed, scans) if not scan.selection.filter.keeps_none]
    schema = cache(partial(_common_schema, scans or [first]))
    labels = of_kind(Kind.LABEL, columns, first.types())
    if any(pa.types.is_timestamp(kind) or pa.types.is_null(kind) for kind in labels):
        scans = [replace(s, selection=replace(s.selection, declared=schema())) for s in scans]
    return Source(columns, _fragments(scans, footer.num_rows / first.file.size), schema)


def _first_with_records(scans: list[_ParquetScan]) -> tuple[_ParquetScan, pq.FileMetaData]:
    """The file that stands for the rest: the first with records that the filter may want."""
    for scan in scans:
        if not scan.selection.filter.keeps_none and (footer := scan.footer()).num_rows:
            return scan, footer
    return scans[0], scans[0].footer()


def _has_nanoseconds(scan: _ParquetScan, footer: pq.FileMetaData, names: Sequence[object]) -> bool:
    """Whether the first INT96 timestamps of these columns have parts of a microsecond."""
    old = [c.path for c in footer.schema if c.physical_type == "INT96" and c.path in names]
    if not (old and footer.num_rows):
        return False
    with scan.file.handle("Parquet") as handle:
        readers = (replace(scan, int96_unit=unit)._reader(handle) for unit in ("ns", "us"))
        fine, coarse = (next(reader.iter_batches(BATCH_RECORDS, columns=old)) for reader in readers)
    # The product wraps round just as the nanoseconds did.
    pairs = zip(fine.columns, coarse.columns, strict=True)
    return any(
        not pc.multiply(us.view(pa.int64()), 1000).equals(ns.view(pa.int64())) for ns, us in pairs
    )


def _fragments(scans: list[_ParquetScan], records_per_byte: float) -> list[Fragment]:
    are_few = len(scans) <= _FEW_FILES
    opened = [i for i, scan in enumerate(scans) if are_few or scan.file.size > _LARGE_BYTES]
    footers = dict(zip(opened, _each(_ParquetScan.footer, [scans[i] for i in opened]), strict=True))
    sizes = [
        footers[i].num_rows if i in footers else int(scan.file.size * records_per_byte) + 1
        for i, scan in enumerate(scans)
    ]
    target = min(PARTITION_RECORDS, sum(sizes) // _MIN_FRAGMENTS)
    fragments = []
    for i, (scan, size) in enumerate(zip(scans, sizes, strict=True)):
        if i in footers:
            runs = _runs(footers[i], target)
            whole = replace(scan, planned=_shape(footers[i]))
            fragments += [replace(whole, groups=run).fragment(n) for run, n in runs]
        else:
            fragments.append(scan.fragment(size))
    return fragments or [NO_RECORDS]


def _shape(footer: pq.FileMetaData) -> tuple[int, int]:
    return footer.num_rows, footer.num_row_groups


def _runs(footer: pq.FileMetaData, target: int) -> Iterator[tuple[list[int], int]]:
    """Neighbouring row groups with about `target` records together."""
    run: list[int] = []
    size = 0
    for group in range(footer.num_row_groups):
        n = footer.row_group(group).num_rows
        if size and size + n > target:
            yield run, size
            run, size = [], 0
        run.append(group)
        size += n
    if size:
        yield run, size


def _each(function: Callable[[_ParquetScan], _T], scans: list[_ParquetScan]) -> list[_T]:
    if all(scan.file.is_local for scan in scans):
        return [function(scan) for scan in scans]
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(function, scans))


def _common_schema(scans: list[_ParquetScan]) -> pa.Schema:
    found = [types for types in _each(_types_if_filled, scans) if types] or [scans[0].types()]
    return common_schema(scans[0].selection.columns, found)


def _types_if_filled(scan: _ParquetScan) -> list[pa.DataType] | None:
    try:
        return scan.types()
    except CrossedError:
        if scan.footer().num_rows:
            raise
        return None


def _dictionary_coded(footer: pq.FileMetaData, names: Sequence[str]) -> list[str]:
    """String columns that are stored as codes throughout, so that only the words need hashing."""
    first, coded = footer.row_group(0), []
    for i, chunk in enumerate(map(first.column, range(first.num_columns))):
        # A plain string takes at least four bytes, for its length.
        is_small = (
            chunk.physical_type == "BYTE_ARRAY"
            and chunk.total_uncompressed_size < 4 * chunk.num_values
        )
        if is_small and chunk.path_in_schema in names:
            chunks = (footer.row_group(g).column(i) for g in range(footer.num_row_groups))
            # Arrow cannot make a dictionary of the delta encodings.
            if not any("DELTA" in encoding for each in chunks for encoding in each.encodings):
                coded.append(chunk.path_in_schema)
    return coded
