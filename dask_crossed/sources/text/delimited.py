"""Sources from delimited text files: which fields to read, and what they are taken for."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Column, Kind, Wanted, fold, spelt
from dask_crossed.sources.files import File
from dask_crossed.sources.labels import RESPELT, WORDS, check_guesses
from dask_crossed.sources.lakes.filters import Filter
from dask_crossed.sources.lakes.hive import Keys, keys_of
from dask_crossed.sources.source import Fragment, Source
from dask_crossed.sources.spelling import as_whole_numbers
from dask_crossed.sources.text.blocks import Blocks, Sample, sample_of
from dask_crossed.sources.text.layout import find_layout
from dask_crossed.sources.text.numbers import covariate_type, guess_decimal, read_numbers
from dask_crossed.sources.text.options import TextOptions
from dask_crossed.sources.text.scan import Parser, skip_lines
from dask_crossed.sources.values import blank_out

_TEXT = pa.large_string()
_MOST_EXAMPLES = 5000


class _Field(NamedTuple):
    """A column of every file, and whether its labels are taken for whole numbers."""

    column: Column
    type: pa.DataType
    is_numeric: bool


@dataclass(frozen=True)
class _Scan:
    """Some lines of one file. The `fields` are the wanted ones, then those for the filter alone.

    Attributes
    ----------
    fields
        A key of the file's folders is among them by its name only.
    """

    blocks: Blocks
    parser: Parser
    decimal: str | None
    fields: Sequence[_Field]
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
        self, field: _Field, text: pa.Array, position: int, guesses: set[str]
    ) -> pa.Array:
        options, layout, name = self.parser.options, self.parser.layout, str(field.column.name)
        if text.type != _TEXT:
            return text
        if field.type != _TEXT:
            where = f" of {self.parser.path}"
            decimal = self.decimal or guess_decimal(text, layout.sep, where) or "."
            return read_numbers(text, name, where, decimal, options.missing).cast(field.type)
        text = _labels(text, layout.padded and position > 0, options)
        if not field.is_numeric:
            return text
        numbers, all_numbers = as_whole_numbers(text)
        if options.na_labels is not None:
            numbers = pc.coalesce(numbers, text)
        if options.numeric_labels is None:
            guesses |= {*[RESPELT] * (not numbers.equals(text)), *[WORDS] * (not all_numbers)}
            check_guesses(guesses, name)
        return numbers


class _Plan(NamedTuple):
    """What a file's first lines show."""

    sample: Sample
    parser: Parser
    texts: list[pa.Array]
    keys: Keys


def from_text(files: list[File], wanted: Wanted, condition: Filter, options: TextOptions) -> Source:
    """The wanted columns of these files. Labels are strings."""
    keyed = list(zip(files, keys_of(files), strict=True))
    kept = [pair for pair in keyed if not condition.given(pair[1]).keeps_none] or keyed[:1]
    columns = [_as_key(column, kept[0][1]) for column in wanted]
    plans: list[_Plan] = []
    for file, keys in kept:
        sample = sample_of(file, options)
        if not plans and (first := _plan(sample, keys, columns, options)):
            # The first file settles the columns' names, and shows those that the filter needs.
            found = iter(first.parser.layout.names)
            columns = list(
                spelt(columns, [c.name if c.name in keys else next(found) for c in columns])
            )
            known = [
                *first.parser.layout.header,
                *(k for k in keys if k not in first.parser.layout.header),
            ]
            needed = condition.columns(known)
            named = {fold(column.name) for column in columns}
            columns += [Column(name, Kind.COVARIATE) for name in needed if fold(name) not in named]
        if plan := _plan(sample, keys, columns, options):
            plans.append(plan)
    if not plans:
        raise CrossedError(f"There are no records in {files[0].path}: its lines are blank.")
    fields = _fields(columns, plans, options)
    fragments = [f for plan in plans for f in _fragments(plan, fields, len(wanted), condition)]
    schema = pa.schema([(str(field.column.name), field.type) for field in fields[: len(wanted)]])
    return Source(tuple(columns[: len(wanted)]), fragments, lambda: schema)


def _as_key(column: Column, keys: Keys) -> Column:
    """Under its key's name, if it is one."""
    called = fold(column.role if column.name is None else column.name)
    return next((column.named(name) for name in keys if fold(name) == called), column)


def _plan(sample: Sample, keys: Keys, columns: Wanted, options: TextOptions) -> _Plan | None:
    path = sample.blocks.file.path
    stored = [column for column in columns if column.name not in keys]
    layout = find_layout(sample.text.decode(), stored, options, path)
    if layout is None:
        if sample.is_whole:
            return None
        raise CrossedError(f"Found no table at the start of {path}. Check skiprows= and sep=.")
    parser = Parser(path, options, layout)
    texts = parser.fields(skip_lines(sample.text, layout.skip)[0]) or [pa.array([], _TEXT)] * len(
        stored
    )
    # Thousands of files must not keep their samples.
    return _Plan(
        sample._replace(text=b""),
        parser,
        [pc.unique(text)[:_MOST_EXAMPLES] for text in texts],
        keys,
    )


def _fields(columns: Wanted, plans: Sequence[_Plan], options: TextOptions) -> list[_Field]:
    fields, places = [], itertools.count()
    for column in columns:
        if column.name in plans[0].keys:
            is_number = column.kind is Kind.NUMBER
            kind = plans[0].keys[str(column.name)].type
            as_text = column.kind is Kind.LABEL or kind == pa.string()
            fields.append(
                _Field(column, pa.float64() if is_number else _TEXT if as_text else kind, False)
            )
            continue
        i = next(places)
        labels = (_labels(plan.texts[i], plan.parser.layout.padded, options) for plan in plans)
        samples = [blank_out(text, ("",)) for text in labels]
        if column.kind is Kind.LABEL:
            is_numeric = options.numeric_labels
            if is_numeric is None:
                is_numeric = all(as_whole_numbers(text)[1] for text in samples)
            fields.append(_Field(column, _TEXT, is_numeric))
        elif column.kind is Kind.NUMBER:
            fields.append(_Field(column, pa.float64(), False))
        else:
            fields.append(
                _Field(
                    column, covariate_type(pa.concat_arrays(samples[:20]), options.missing), False
                )
            )
    return fields


def _labels(text: pa.Array, padded: bool, options: TextOptions) -> pa.Array:
    text = pc.ascii_ltrim(text, " ") if padded else text
    return blank_out(text, options.missing_labels) if options.missing_labels else text


def _fragments(
    plan: _Plan, fields: Sequence[_Field], n_wanted: int, condition: Filter
) -> list[Fragment]:
    parser, layout, options = plan.parser, plan.parser.layout, plan.parser.options
    is_number = [f.type == pa.float64() for f in fields if f.column.name not in plan.keys]
    numbers = pa.chunked_array([t for t, x in zip(plan.texts, is_number, strict=True) if x], _TEXT)
    decimal = options.decimal or guess_decimal(
        numbers.combine_chunks(), layout.sep, f" in {parser.path}"
    )
    if not options.missing and (decimal == "." or (decimal is None and layout.sep == ",")):
        as_text = {i for i, x in zip(layout.positions, is_number, strict=True) if not x}
        parser = replace(parser, numbers=frozenset(layout.positions) - as_text)
    can_split = plan.sample.can_enter and not layout.multiline
    ranges = plan.sample.blocks.ranges(options.blocksize if can_split else None, layout.skip)
    left = condition.given(plan.keys)
    return [
        Fragment(
            _Scan(blocks, parser, decimal, fields, n_wanted, plan.keys, left),
            plan.sample.n_lines // len(ranges) + 1,
        )
        for blocks in ranges
    ]
