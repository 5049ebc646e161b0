"""Sources from Parquet files, read straight into Arrow."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from operator import and_
from typing import BinaryIO, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from dask_crossed.errors import CrossedError
from dask_crossed.sources import filters as filtering
from dask_crossed.sources.columns import Column, Kind, Wanted, choose, find, of_kind, spelt
from dask_crossed.sources.files import File
from dask_crossed.sources.frames import match_time_units
from dask_crossed.sources.labels import common_type, shown_type
from dask_crossed.sources.lakes.hive import Keys, partition_keys
from dask_crossed.sources.source import BATCH_RECORDS, PARTITION_RECORDS, Fragment, Source

_T = TypeVar("_T")

# Footers are read up front only where splitting can pay: in large files, or when there are few.
_FEW_FILES = 64
_LARGE_BYTES = 16 << 20
_MIN_PIECES = 8
_TIME_UNITS = ("s", "ms", "us", "ns")


@dataclass(frozen=True)
class _Scan:
    """What to take from one file."""

    file: File
    keys: Keys
    condition: pc.Expression | bool
    columns: tuple[Column, ...] = ()
    groups: list[int] | None = None
    declared: pa.Schema | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(column.name) for column in self.columns)

    @contextmanager
    def handle(self) -> Iterator[BinaryIO]:
        file = self.file
        with file.blame("Parquet", pa.ArrowException):
            # Arrow's own files do not take the GIL; exact ranges spare remote stores a read-ahead.
            handle = (
                pa.OSFile(file.path)
                if file.is_local
                else file.fs.open(file.path, cache_type="none")
            )
            with handle:
                yield handle

    def footer(self) -> pq.FileMetaData:
        with self.handle() as handle:
            return pq.read_metadata(handle)

    def spell(self, stored: Sequence[str]) -> list[str]:
        """The wanted names as this file has them."""
        known = [*stored, *(key for key in self.keys if key not in stored)]
        return [known[find(name, known, f" in {self.file.path}")] for name in self.names]

    def types(self) -> list[pa.DataType]:
        schema = self.footer().schema.to_arrow_schema()
        return [
            schema.field(name).type if name in schema.names else self.keys[name].type
            for name in self.spell(schema.names)
        ]

    def __call__(self) -> Iterator[pa.Table]:
        with self.handle() as handle:
            reader = pq.ParquetFile(handle, pre_buffer=False)
            stored = reader.schema_arrow.names
            if not reader.metadata.num_rows:
                return
            names = self.spell(stored)
            columns = [name for name in dict.fromkeys(names) if name in stored]
            read = self._everything if self.condition is True else self._matching
            for batch in read(handle, reader, columns):
                table = batch if isinstance(batch, pa.Table) else pa.Table.from_batches([batch])
                if tuple(table.schema.names) != self.names:
                    arrays = [
                        table[name] if name in stored else pa.repeat(self.keys[name], len(table))
                        for name in names
                    ]
                    table = pa.table(arrays, names=self.names)
                yield match_time_units(table, self.declared) if self.declared else table

    def _everything(
        self, handle: BinaryIO, reader: pq.ParquetFile, columns: list[str]
    ) -> Iterator[pa.Table | pa.RecordBatch]:
        footer = reader.metadata
        coded = _dictionary_coded(
            footer, of_kind(Kind.LABEL, self.columns, self.spell(reader.schema_arrow.names))
        )
        if coded or not self.file.is_local:
            reader = pq.ParquetFile(
                handle, metadata=footer, read_dictionary=coded, pre_buffer=not self.file.is_local
            )
        # A row group at a time, since Arrow keeps all that one call has buffered.
        for group in self.groups or range(footer.num_row_groups):
            if footer.row_group(group).num_rows <= BATCH_RECORDS:
                yield reader.read_row_group(group, columns, use_threads=False)
            else:
                yield from reader.iter_batches(BATCH_RECORDS, [group], columns, use_threads=False)

    def _matching(
        self, handle: BinaryIO, reader: pq.ParquetFile, columns: list[str]
    ) -> Iterator[pa.Table | pa.RecordBatch]:
        schema = reader.schema_arrow
        keys = {name: key for name, key in self.keys.items() if name not in schema.names}
        fragment = ds.ParquetFileFormat().make_fragment(handle, partition_expression=_facts(keys))
        schema = pa.schema([*schema, *((name, key.type) for name, key in keys.items())])
        try:
            if self.groups:
                fragment = fragment.subset(row_group_ids=self.groups)
            groups = fragment.split_by_row_group(self.condition, schema)
        except filtering.FILTER_FAILURES as error:
            raise filtering.misfit(error) from None
        for group in groups:
            yield group.to_table(schema, columns, self.condition, use_threads=False)


def from_parquet(files: list[File], wanted: Wanted, filters: filtering.Filters = None) -> Source:
    """The wanted columns of these files, from the records that pass the filters."""
    scans = [_Scan(*pair, True) for pair in zip(files, partition_keys(files), strict=True)]
    first, footer = _first_with_columns(scans, filters)
    stored = footer.schema.to_arrow_schema()
    columns = spelt(wanted, _names(stored, first.keys, wanted))
    first = replace(first, columns=columns)
    scans = [
        replace(scan, columns=columns, condition=condition)
        for scan in scans
        if (condition := filtering.for_file(filters, scan.keys, stored.names)) is not False
    ]
    schema = cache(partial(_common_schema, scans or [first]))
    if any(
        pa.types.is_timestamp(kind) or pa.types.is_null(kind)
        for kind in of_kind(Kind.LABEL, columns, first.types())
    ):
        scans = [replace(scan, declared=schema()) for scan in scans]
    return Source(columns, _fragments(scans, footer.num_rows / first.file.size), schema)


def _first_with_columns(
    scans: list[_Scan], filters: filtering.Filters
) -> tuple[_Scan, pq.FileMetaData]:
    """The file that stands for the rest: the first with records that the filters may want."""
    columns = list(filtering.examples(filters))
    wanted = (s for s in scans if filtering.for_file(filters, s.keys, columns) is not False)
    for scan in wanted:
        if (footer := scan.footer()).num_rows:
            return scan, footer
    return scans[0], scans[0].footer()


def _names(stored: pa.Schema, keys: Keys, wanted: Wanted) -> tuple[str, ...]:
    index = (stored.pandas_metadata or {}).get("index_columns", [])
    named = [
        name for name in stored.names if not name.startswith(("__index_level_", "__null_dask"))
    ]
    columns = [name for name in named if name not in index]
    beside = [*(name for name in named if name in index), *(k for k in keys if k not in named)]
    return tuple([*columns, *beside][i] for i in choose(columns, wanted, beside))


def _fragments(scans: list[_Scan], records_per_byte: float) -> list[Fragment]:
    opened = [
        i for i, s in enumerate(scans) if len(scans) <= _FEW_FILES or s.file.size > _LARGE_BYTES
    ]
    footers = dict(zip(opened, _each(_Scan.footer, [scans[i] for i in opened]), strict=True))
    sizes = [
        footers[i].num_rows if i in footers else int(scan.file.size * records_per_byte) + 1
        for i, scan in enumerate(scans)
    ]
    target = min(PARTITION_RECORDS, sum(sizes) // _MIN_PIECES)
    fragments = []
    for i, (scan, size) in enumerate(zip(scans, sizes, strict=True)):
        if i in footers:
            fragments += [
                Fragment(replace(scan, groups=run), n) for run, n in _runs(footers[i], target)
            ]
        else:
            fragments.append(Fragment(scan, size))
    return fragments or [Fragment(tuple, 0)]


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


def _each(function: Callable[[_Scan], _T], scans: list[_Scan]) -> list[_T]:
    if all(scan.file.is_local for scan in scans):
        return [function(scan) for scan in scans]
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(function, scans))


def _common_schema(scans: list[_Scan]) -> pa.Schema:
    """Label types that hold every file's labels; numbers are float64."""
    found = [types for types in _each(_types_if_filled, scans) if types] or [scans[0].types()]
    fields = []
    for i, (column, name) in enumerate(zip(scans[0].columns, scans[0].names, strict=True)):
        fractional = any(_has_fractions(types[i]) for types in found)
        if column.kind is Kind.NUMBER or (column.kind is Kind.COVARIATE and fractional):
            fields.append((name, pa.float64()))
            continue
        kinds = list(dict.fromkeys(shown_type(types[i]) for types in found))
        units = [kind.unit for kind in kinds if pa.types.is_timestamp(kind)]
        finest = max(units, key=_TIME_UNITS.index, default=None)
        kinds = [pa.timestamp(finest, k.tz) if pa.types.is_timestamp(k) else k for k in kinds]
        fields.append((name, reduce(partial(common_type, name=name), kinds)))
    return pa.schema(fields)


def _has_fractions(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _types_if_filled(scan: _Scan) -> list[pa.DataType] | None:
    try:
        return scan.types()
    except CrossedError:
        if scan.footer().num_rows:
            raise
        return None


def _dictionary_coded(footer: pq.FileMetaData, names: Sequence[str]) -> list[str]:
    """String columns that are stored as codes throughout, so that only the words need hashing."""
    group = footer.row_group(0)
    chunks = (group.column(i) for i in range(group.num_columns))
    # A plain string takes at least four bytes, for its length.
    return [
        chunk.path_in_schema
        for chunk in chunks
        if chunk.physical_type == "BYTE_ARRAY"
        and chunk.path_in_schema in names
        and chunk.total_uncompressed_size < 4 * chunk.num_values
    ]


def _facts(keys: Keys) -> pc.Expression:
    """What a file's folder names say of all its records."""
    facts = (
        pc.field(n) == key if key.is_valid else pc.field(n).is_null() for n, key in keys.items()
    )
    return reduce(and_, facts, pc.scalar(True))
