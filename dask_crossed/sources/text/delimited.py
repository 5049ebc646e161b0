"""Sources from delimited text files: which fields to read, and how to convert them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError, warn
from dask_crossed.sources.batches import blank_out
from dask_crossed.sources.columns import Column, Kind, Wanted, fold, spelt
from dask_crossed.sources.files import File
from dask_crossed.sources.labels import RESPELT, WORDS, as_whole_numbers, check_guesses
from dask_crossed.sources.lakes.filters import Filter, Keys
from dask_crossed.sources.lakes.selection import possible_files
from dask_crossed.sources.source import Fragment, Source
from dask_crossed.sources.text.blocks import Blocks, Sample, sample_of
from dask_crossed.sources.text.dialect import (
    TextOptions,
    covariate_type,
    guess_decimal,
    read_numbers,
)
from dask_crossed.sources.text.layout import find_layout, on_totals
from dask_crossed.sources.text.scan import FieldParser, skip_lines

TEXT = pa.large_string()

_MOST_EXAMPLES = 5000


class Field(NamedTuple):
    """A column of every file, and whether its labels are taken for whole numbers."""

    column: Column
    type: pa.DataType
    is_numeric: bool = False


@dataclass(frozen=True)
class _DelimitedScan:
    """Some lines of one file. The `fields` are the wanted ones, then those for the filter alone.

    Attributes
    ----------
    fields
        A key of the file's folders is among them by its name only.
    """

    blocks: Blocks
    parser: FieldParser
    decimal: str | None
    fields: Sequence[Field]
    n_wanted: int
    keys: Keys
    filter: Filter

    def __call__(self) -> Iterator[pa.Table]:
        layout = self.parser.layout
        names = [str(field.column.name) for field in self.fields]
        # A column that is wanted twice, as labels and as numbers, is filtered as the latter.
        apart = [f"\0{i}" if name in names[i + 1 :] else name for i, name in enumerate(names)]
        guesses: list[set[str]] = [set() for _ in names]
        for texts in self.parser(self.blocks, 0 if self.blocks.start else layout.skip):
            stored = zip(texts, layout.positions, strict=True)
            columns = [
                pa.repeat(self.keys[name], len(texts[0])).cast(field.type)
                if name in self.keys
                else self._converted(field, *next(stored), seen)
                for name, field, seen in zip(names, self.fields, guesses, strict=True)
            ]
            kept = self.filter.apply(pa.table(columns, apart)).columns[: self.n_wanted]
            fields = zip(names, kept, guesses, strict=False)
            schema = [
                pa.field(n, c.type, metadata=dict.fromkeys(seen, "")) for n, c, seen in fields
            ]
            yield pa.table(kept, schema=pa.schema(schema))

    def _converted(
        self, field: Field, text: pa.Array, position: int, guesses: set[str]
    ) -> pa.Array:
        options = self.parser.options
        layout = self.parser.layout
        name = str(field.column.name)
        if text.type != TEXT:
            return text
        if field.type != TEXT:
            where = f" of {self.parser.path}"
            decimal = self.decimal or guess_decimal(text, layout.sep, where) or "."
            return read_numbers(text, name, where, decimal, options.missing).cast(field.type)
        text = label_text(text, layout.padded and position > 0, options)
        if not field.is_numeric:
            return text
        numbers, all_numbers = as_whole_numbers(text)
        if options.na_labels is not None:
            numbers = pc.coalesce(numbers, text)
        if options.numeric_labels is None:
            guesses |= {*[RESPELT] * (not numbers.equals(text)), *[WORDS] * (not all_numbers)}
            check_guesses(guesses, name)
        return numbers


def label_text(text: pa.Array, padded: bool, options: TextOptions) -> pa.Array:
    """Without the space that follows a separator, and with missing labels as nulls."""
    text = pc.ascii_ltrim(text, " ") if padded else text
    return blank_out(text, options.missing_labels) if options.missing_labels else text


class _FileStart(NamedTuple):
    """What a file's first lines show."""

    sample: Sample
    parser: FieldParser
    texts: list[pa.Array]
    keys: Keys


def from_text(files: list[File], wanted: Wanted, condition: Filter, options: TextOptions) -> Source:
    """The wanted columns of these files. Labels are strings."""
    kept = possible_files(files, condition)
    columns = [_as_key(column, kept[0][1]) for column in wanted]
    starts: list[_FileStart] = []
    for file, keys in kept:
        sample = sample_of(file, options)
        if not starts and (first := _file_start(sample, keys, columns, options)):
            columns = _settled(columns, first, condition)
        if start := _file_start(sample, keys, columns, options):
            starts.append(start)
    if not starts:
        raise CrossedError(f"There are no records in {files[0].path}: its lines are blank.")
    if condition.keeps_all and (total := next(chain(*map(_on_totals, starts)), None)):
        warn(total)
    fields = _fields(columns, starts, options)
    if doubt := next(_on_filters(starts[0], fields, condition), None):
        warn(doubt)
    fragments = [f for start in starts for f in _fragments(start, fields, len(wanted), condition)]
    schema = pa.schema([(str(field.column.name), field.type) for field in fields[: len(wanted)]])
    return Source(tuple(columns[: len(wanted)]), fragments, lambda: schema)


def _settled(columns: Wanted, first: _FileStart, condition: Filter) -> list[Column]:
    """The columns as the first file names them, and then those that only the filter needs."""
    layout, keys = first.parser.layout, first.keys
    stored = iter(layout.names)
    columns = spelt(columns, [c.name if c.name in keys else next(stored) for c in columns])
    known = [*layout.header, *(key for key in keys if key not in layout.header)]
    named = {fold(column.name) for column in columns}
    more = (name for name in condition.columns(known, first.parser.path) if fold(name) not in named)
    return [*columns, *(Column(name, Kind.COVARIATE) for name in more)]


def _on_totals(start: _FileStart) -> Iterator[str]:
    parser = start.parser
    return on_totals(start.sample.ending, parser.layout, parser.options.quotechar, parser.path)


def _on_filters(start: _FileStart, fields: Sequence[Field], condition: Filter) -> Iterator[str]:
    stored = [str(field.column.name) for field in fields if field.column.name not in start.keys]
    for name, texts in zip(stored, start.texts, strict=True):
        if condition.mentions([name]):
            yield from condition.doubts(name, texts.drop_null().to_pylist())


def _as_key(column: Column, keys: Keys) -> Column:
    """Under its key's name, if it is one."""
    called = fold(column.role if column.name is None else column.name)
    return next((column.named(name) for name in keys if fold(name) == called), column)


def _file_start(
    sample: Sample, keys: Keys, columns: Wanted, options: TextOptions
) -> _FileStart | None:
    path = sample.blocks.file.path
    stored = [column for column in columns if column.name not in keys]
    layout = find_layout(sample.text.decode(), stored, options, path)
    if layout is None:
        if sample.is_whole:
            return None
        raise CrossedError(f"Found no table at the start of {path}. Check skiprows= and sep=.")
    parser = FieldParser(path, options, layout)
    texts = parser.fields(skip_lines(sample.text, layout.skip)[0]) or parser.no_fields()
    # Thousands of files must not keep their samples.
    examples = [pc.unique(text)[:_MOST_EXAMPLES] for text in texts]
    return _FileStart(sample._replace(text=b""), parser, examples, keys)


def _fields(columns: Wanted, starts: Sequence[_FileStart], options: TextOptions) -> list[Field]:
    """What each column is taken for, from the files' keys or from their first lines."""
    fields, places = [], count()
    for column in columns:
        if column.name in starts[0].keys:
            fields.append(_key_field(column, starts[0].keys[str(column.name)].type))
            continue
        i = next(places)
        labels = (
            label_text(start.texts[i], start.parser.layout.padded, options) for start in starts
        )
        fields.append(_stored_field(column, [blank_out(text, ("",)) for text in labels], options))
    return fields


def _key_field(column: Column, kind: pa.DataType) -> Field:
    if column.kind.is_number:
        return Field(column, pa.float64())
    return Field(column, TEXT if column.kind is Kind.LABEL or kind == pa.string() else kind)


def _stored_field(column: Column, samples: Sequence[pa.Array], options: TextOptions) -> Field:
    if column.kind.is_number:
        return Field(column, pa.float64())
    if column.kind is Kind.TIME:
        return Field(column, TEXT)
    if column.kind is Kind.COVARIATE:
        return Field(column, covariate_type(pa.concat_arrays(samples[:20]), options.missing))
    if options.numeric_labels is None:
        return Field(column, TEXT, all(as_whole_numbers(text)[1] for text in samples))
    return Field(column, TEXT, options.numeric_labels)


def _fragments(
    start: _FileStart, fields: Sequence[Field], n_wanted: int, condition: Filter
) -> list[Fragment]:
    parser, layout, options = start.parser, start.parser.layout, start.parser.options
    is_number = [f.type == pa.float64() for f in fields if f.column.name not in start.keys]
    numbers = pa.chunked_array([t for t, x in zip(start.texts, is_number, strict=True) if x], TEXT)
    where = f" in {parser.path}"
    decimal = options.decimal or guess_decimal(numbers.combine_chunks(), layout.sep, where)
    if not options.missing and (decimal == "." or (decimal is None and layout.sep == ",")):
        as_text = {i for i, x in zip(layout.positions, is_number, strict=True) if not x}
        parser = replace(parser, numbers=frozenset(layout.positions) - as_text)
    can_split = start.sample.can_enter and not layout.multiline
    ranges = start.sample.blocks.ranges(options.blocksize if can_split else None, layout.skip)
    left = condition.given(start.keys)
    scans = (
        _DelimitedScan(
            blocks=some,
            parser=parser,
            decimal=decimal,
            fields=fields,
            n_wanted=n_wanted,
            keys=start.keys,
            filter=left,
        )
        for some in ranges
    )
    size = start.sample.n_lines // len(ranges) + 1
    return [Fragment(scan, size, file=parser.path) for scan in scans]
