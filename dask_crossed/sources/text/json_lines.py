"""Sources from files with a JSON object on each line."""

import json
from collections.abc import Iterator, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.json

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Kind, Wanted
from dask_crossed.sources.files import File
from dask_crossed.sources.lakes.filters import Filter
from dask_crossed.sources.lakes.selection import Selection, chosen, common_schema, possible_files
from dask_crossed.sources.source import Fragment, Source
from dask_crossed.sources.text.blocks import Blocks, Sample, sample_of
from dask_crossed.sources.text.dialect import TextOptions

_SAMPLE_LINES = 2000


def _scan(blocks: Blocks, stored: pa.Schema, selection: Selection) -> Iterator[pa.Table]:
    parse = pyarrow.json.ParseOptions(explicit_schema=stored, unexpected_field_behavior="ignore")
    for block in filter(bytes.strip, blocks):
        read = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1)
        with blocks.file.blame("JSON lines", pa.ArrowException):
            table = pyarrow.json.read_json(pa.BufferReader(block), read, parse)
        yield selection(table)


def from_json(files: list[File], wanted: Wanted, condition: Filter, options: TextOptions) -> Source:
    """The wanted fields of these files, in the types that each file's first lines show."""
    fragments, types, columns = [], [], None
    earlier: dict[str, pa.DataType | None] = {}
    for file, keys in possible_files(files, condition):
        sample = sample_of(file, options)
        # A field that is null may be left out, so a file's first lines need not show them all.
        shown = _types(sample).items()
        earlier |= {name: kind for name, kind in shown if kind or name not in earlier}
        found = pa.schema([(name, kind or pa.large_string()) for name, kind in earlier.items()])
        columns = columns or chosen(found, keys, wanted, file.path)
        selection = Selection(file.path, keys, condition.given(keys), columns)
        stored = _widened(found, selection)
        types.append(selection.types(stored))
        ranges = sample.blocks.ranges(options.blocksize if sample.can_enter else None, 0)
        size = sample.n_lines // len(ranges) + 1
        scans = (partial(_scan, some, stored, selection) for some in ranges)
        fragments += [Fragment(scan, size, file=file.path) for scan in scans]
    assert columns is not None
    declared = common_schema(columns, types)
    return Source(columns, fragments, lambda: declared)


def _widened(found: pa.Schema, selection: Selection) -> pa.Schema:
    """The needed fields. Whole numbers may have fractions further on, unless they are labels."""
    wanted = zip(selection.spell(found.names), selection.columns, strict=True)
    labels = {name for name, column in wanted if column.kind is Kind.LABEL}
    fields = map(found.field, selection.needs(found.names))
    return pa.schema(
        f.with_type(pa.float64()) if pa.types.is_integer(f.type) and f.name not in labels else f
        for f in fields
    )


def _types(sample: Sample) -> dict[str, pa.DataType | None]:
    """Arrow's own guess would turn labels that look like dates into timestamps."""
    values: dict[str, list[object]] = {}
    for line in filter(bytes.strip, sample.text.split(b"\n")[:_SAMPLE_LINES]):
        try:
            for name, value in json.loads(line).items():
                values.setdefault(name, []).extend([] if value is None else [value])
        except (ValueError, AttributeError):
            raise CrossedError(
                f"{sample.blocks.file.path} does not have one JSON object on each line: one is "
                f"{line.decode()[:60]!r}. Mend it, or read it with pandas.read_json."
            ) from None
    return {name: _type(found) for name, found in values.items()}


def _type(values: Sequence[object]) -> pa.DataType | None:
    kinds = set(map(type, values))
    if kinds == {int}:
        return pa.uint64() if any(isinstance(x, int) and x >= 2**63 for x in values) else pa.int64()
    if kinds == {bool}:
        return pa.bool_()
    return None if not kinds else pa.float64() if kinds <= {int, float} else pa.large_string()
