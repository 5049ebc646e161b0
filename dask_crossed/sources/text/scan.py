"""Sources from delimited text, parsed block by block by pyarrow or pandas."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise
from typing import BinaryIO, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from dask.utils import parse_bytes

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources import filters as filtering
from dask_crossed.sources.columns import Column, Kind, Wanted, spelt
from dask_crossed.sources.files import File
from dask_crossed.sources.source import Fragment, Source
from dask_crossed.sources.text import encoding as encodings
from dask_crossed.sources.text.layout import SPACES, Layout, TextOptions, find_layout
from dask_crossed.sources.text.numbers import covariate_type, guess_decimal, read_numbers

_SAMPLE_BYTES = 1 << 18
# Parsers take an open quote to the end of their input in silence. A last record of our own
# comes back whole only if every quote was closed.
_SENTINEL = "\x02end\x03"
_MAX_OPEN_QUOTE = 64 << 20


@dataclass(frozen=True)
class _Scan:
    """The lines of one file that start in a range of its bytes."""

    file: File
    options: TextOptions
    encoding: str
    layout: Layout
    types: tuple[pa.DataType, ...]
    decimal: str | None
    filters: filtering.Filters = None
    start: int = 0
    stop: int | None = None

    def __call__(self) -> Iterator[pa.Table]:
        with encodings.open_bytes(self.file, self.options.compression) as (stream, _):
            skip, pending = 0 if self.start else self.layout.skip, b""
            for block in encodings.blocks(self._chunks(stream), self.encoding, self.file):
                block, skip = _skip_lines(block, skip)
                pending += block
                if (columns := self.fields(pending)) is not None:
                    yield self._filtered(self._table(self._without_blank_lines(pending, columns)))
                    pending = b""
                elif len(pending) > _MAX_OPEN_QUOTE:
                    break
        if pending:
            raise CrossedError(
                f"A quote in {self.file.path} is never closed. Mend it; or give quotechar=None if "
                "quotes are part of the labels, or blocksize=None if labels hold line ends."
            )

    def _chunks(self, stream: BinaryIO) -> Iterator[bytes]:
        if self.start:
            stream.seek(self.start - 1)
            stream.readline()
        if self.stop is None:
            yield from iter(partial(stream.read, encodings.BLOCK_BYTES), b"")
            return
        chunk = b"\n"
        while chunk and (left := self.stop - stream.tell()) > 0:
            yield (chunk := stream.read(min(left, encodings.BLOCK_BYTES)))
        if not chunk.endswith(b"\n"):
            yield stream.readline()

    def fields(self, block: bytes) -> list[pa.Array] | None:
        """The wanted fields of whole lines, as text; None if they end inside a quote."""
        layout = self.layout
        block += layout.sep.join([_SENTINEL] * layout.width).encode() + b"\n"
        table = self._split_at_spaces(block) if layout.sep == SPACES else self._split(block)
        if (
            table is None
            or not len(table)
            or any(c[-1].as_py() != _SENTINEL for c in table.columns)
        ):
            return None
        return [column[:-1].combine_chunks() for column in table.columns]

    def _split(self, block: bytes) -> pa.Table | None:
        layout, ragged = self.layout, []

        def on_ragged(line: pyarrow.csv.InvalidRow) -> str:
            if not line.text.strip(f" \t{layout.sep}") or _SENTINEL in line.text:
                return "skip"
            ragged.append(line)
            return "error"

        names = [str(i) for i in range(layout.width)]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.sep,
                    quote_char=self.options.quotechar or False,
                    newlines_in_values=True,
                    invalid_row_handler=on_ragged,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=[names[i] for i in layout.positions],
                    column_types=dict.fromkeys(names, pa.string()),
                ),
            )
        except pa.ArrowInvalid:
            if ragged:
                raise self._ragged(
                    f"{ragged[0].actual_columns} in {ragged[0].text[:60]!r}"
                ) from None
            raise

    def _split_at_spaces(self, block: bytes) -> pa.Table | None:
        """Only pandas takes a run of spaces for one separator."""
        quote, width = self.options.quotechar, self.layout.width
        try:
            # A first line of the right width stops pandas from making an index of extra fields.
            frame = pd.read_csv(
                io.BytesIO(b"x " * width + b"\n" + block),
                sep=r"\s+",
                header=None,
                dtype=object,
                na_filter=False,
                quotechar=quote or '"',
                quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
            )[1:]
        except pd.errors.ParserError as error:
            if "EOF inside string" in str(error):
                return None
            raise self._ragged(first_line(error).rpartition("saw ")[2] + " in one line") from None
        columns = [pa.array(frame[i], pa.string()) for i in self.layout.positions]
        return pa.table(columns, names=[str(i) for i in self.layout.positions])

    def _ragged(self, found: str) -> CrossedError:
        return CrossedError(
            f"{self.file.path} has {self.layout.width} fields a line, but {found}. Mend that line, "
            "quote fields that hold the separator, or check sep= and skiprows=."
        )

    def _without_blank_lines(self, block: bytes, columns: list[pa.Array]) -> list[pa.Array]:
        """A line of separators alone is no record; one with text in other columns is."""
        if not _all_blank(columns).true_count:
            return columns
        layout = replace(self.layout, positions=tuple(range(self.layout.width)))
        filled = pc.invert(_all_blank(replace(self, layout=layout).fields(block) or columns))
        return [column.filter(filled) for column in columns]

    def _table(self, columns: list[pa.Array]) -> pa.Table:
        layout, where = self.layout, f" of {self.file.path}"
        columns = [pc.if_else(_all_blank([column]), None, column) for column in columns]
        for i, kind in enumerate(self.types):
            if kind != pa.large_string():
                decimal = self.decimal or guess_decimal(columns[i], layout.sep, where) or "."
                missing = self.options.missing
                columns[i] = read_numbers(
                    columns[i], layout.names[i], where, decimal, missing
                ).cast(kind)
            elif layout.padded and layout.positions[i]:
                columns[i] = pc.ascii_ltrim(columns[i], " ")
        return pa.table(columns, names=layout.names)

    def _filtered(self, table: pa.Table) -> pa.Table:
        names = table.column_names
        condition = filtering.for_file(self.filters, {}, list(dict.fromkeys(names)))
        # A column that is wanted twice, as labels and as numbers, is filtered as the latter.
        apart = [f"\0{i}" if name in names[i + 1 :] else name for i, name in enumerate(names)]
        try:
            if condition is True:
                return table
            return table.rename_columns(apart).filter(condition).rename_columns(names)
        except filtering.FILTER_FAILURES as error:
            raise filtering.misfit(error) from None


class _Plan(NamedTuple):
    """How to read a file, about how many records it has, and whether it can be split."""

    scan: _Scan
    n_records: int
    can_split: bool


def from_text(
    files: list[File], wanted: Wanted, filters: filtering.Filters, options: TextOptions
) -> Source:
    """The wanted columns of these files. Labels are strings, just as typed."""
    fragments: list[Fragment] = []
    first: _Scan | None = None
    for file in files:
        if plan := _plan(
            file, spelt(wanted, first.layout.names) if first else wanted, options, first
        ):
            first = first or plan.scan
            layout = replace(plan.scan.layout, names=first.layout.names)
            scan = replace(plan.scan, filters=filters, layout=layout)
            fragments += _fragments(scan, plan.n_records, plan.can_split)
    if not first:
        raise CrossedError(f"There are no records in {files[0].path}: its lines are blank.")
    schema = pa.schema(zip(first.layout.names, first.types, strict=True))
    return Source(spelt(wanted, schema.names), fragments, lambda: schema)


def _plan(file: File, wanted: Wanted, options: TextOptions, first: _Scan | None) -> _Plan | None:
    """The first file settles the columns' types."""
    with encodings.open_bytes(file, options.compression) as (stream, raw):
        chunks = [stream.read(_SAMPLE_BYTES)]
        while chunks[-1] and sum(c.count(b"\n") + c.count(b"\r") for c in chunks) < 20:
            chunks.append(stream.read(_SAMPLE_BYTES))
        plain = stream is raw
        if not plain:  # decompressors read ahead, which a short sample would not average out
            chunks.append(stream.read(encodings.BLOCK_BYTES))
        share_read = raw.tell() / file.size
        is_whole = not stream.read(1)
    start = b"".join(chunks)
    given = options.encoding and encodings.canonical(options.encoding)
    encoding = given or encodings.guess_encoding(start, file)
    parts = encodings.blocks(iter([start]), encoding, file)
    sample = b"".join(parts) if is_whole else next(parts, b"")
    layout = find_layout(sample.decode(), wanted, options, file.path)
    if layout is None:
        if is_whole:
            return None
        raise CrossedError(f"Found no table at the start of {file.path}. Check skiprows= and sep=.")
    scan = _Scan(file, options, encoding, layout, (), options.decimal)
    columns = scan.fields(_skip_lines(sample, layout.skip)[0]) or [pa.array([], pa.string())] * len(
        wanted
    )
    types = first.types if first else tuple(map(partial(_type, options), wanted, columns))
    numbers = [text for text, kind in zip(columns, types, strict=True) if kind == pa.float64()]
    text = pa.chunked_array(numbers, pa.string()).combine_chunks()
    decimal = scan.decimal or guess_decimal(text, layout.sep, f" in {file.path}")
    scan = replace(scan, types=types, decimal=decimal)
    n_lines = max(sample.count(b"\n"), sample.count(b"\r"))
    can_split = plain and encodings.can_enter(encoding) and not layout.multiline and b"\n" in start
    return _Plan(scan, int(n_lines / share_read), can_split)


def _type(options: TextOptions, column: Column, sample: pa.Array) -> pa.DataType:
    if column.kind is Kind.COVARIATE:
        return covariate_type(sample, options.missing)
    return pa.float64() if column.kind is Kind.NUMBER else pa.large_string()


def _fragments(scan: _Scan, n_records: int, can_split: bool) -> list[Fragment]:
    blocksize, size = scan.options.blocksize, scan.file.size
    if not can_split or blocksize is None:
        return [Fragment(scan, n_records)]
    step = max(int(parse_bytes(blocksize)), 1)
    # The first fragment must hold the whole title and header.
    with scan.file.blame("text"), scan.file.fs.open(scan.file.path) as handle:
        head = sum(len(handle.readline()) for _ in range(scan.layout.skip if size > step else 0))
    edges = [0, *range(head + step, size, step), None]
    return [
        Fragment(replace(scan, start=start or 0, stop=stop), n_records // (len(edges) - 1) + 1)
        for start, stop in pairwise(edges)
    ]


def _all_blank(columns: list[pa.Array]) -> pa.Array:
    return reduce(pc.and_, (pc.equal(pc.ascii_trim_whitespace(text), "") for text in columns))


def _skip_lines(block: bytes, count: int) -> tuple[bytes, int]:
    """The block without its first `count` lines, and how many are still to be skipped."""
    if not count:
        return block, 0
    parts = re.split(rb"\r\n|\r|\n", block, maxsplit=count)
    return parts[-1], count - (len(parts) - 1)
