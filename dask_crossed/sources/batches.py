"""From tables as they were read to batches of complete records."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.arrays import Floats, decoded, entry_type
from dask_crossed.errors import CrossedError
from dask_crossed.formula.parsing.syntax import Name
from dask_crossed.formula.times.kinds import kind_of
from dask_crossed.formula.times.texts import how_to_read, looks_like_date
from dask_crossed.sources.columns import Column, Kind, Wanted, of_kind
from dask_crossed.sources.labels import (
    RESPELT,
    WORDS,
    LabelType,
    is_bytes,
    is_float_or_decimal,
    is_text,
    plain_labels,
    shown_type,
    to_keys,
)

# What R, NumPy and databases write for a missing number.
MISSING_TEXT = ("", "NA", "NaN", "nan", "NULL", "null", "\\N")
_NO_TIME = (*MISSING_TEXT, "NaT")
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)$"

# Small enough for the working arrays to stay in cache, large enough to hide Python.
BATCH_RECORDS = 1 << 17

# Where consecutive records are from: a file's path, or None, and how many records it gave.
Spans = tuple[tuple[str | None, int], ...]


@dataclass(frozen=True)
class RawBatch:
    """Records as they were read, gaps and all, and the files that they are from."""

    table: pa.Table
    spans: Spans

    def __len__(self) -> int:
        return len(self.table)


def to_values(values: pa.Array, name: str, kind: Kind) -> pa.Array:
    """A column that holds no labels."""
    if kind is Kind.NUMBER or (kind is Kind.QUANTITY and not kind_of(values)):
        return to_floats(values, name)
    if kind is Kind.TIME and is_text(shown_type(values.type)):
        text = plain_labels(values, name).cast(pa.large_string())
        return blank_out(pc.utf8_trim_whitespace(text), _NO_TIME)
    return to_covariates(values, name)


def to_labels(entries: pa.Array, column: Column) -> pa.Array:
    """A column of labels as it is, or those that are derived from it."""
    if column.derive is None:
        return entries
    entries = to_values(entries, str(column.name), Kind.TIME)
    if entries.null_count == len(entries):
        return pa.nulls(len(entries))
    is_valid = entries.is_valid().to_numpy(zero_copy_only=False)
    return column.derive(entries.drop_null()).take(pa.array(is_valid.cumsum() - 1, mask=~is_valid))


def label_keys(entries: pa.Array, column: Column, field: pa.Field) -> tuple[pa.Array, LabelType]:
    """The keys of a column's labels, and their type."""
    keys, label_type = to_keys(to_labels(entries, column), field.name, column.has_fractions)
    guesses = frozenset(key.decode() for key in field.metadata or ()) & {RESPELT, WORDS}
    return keys, replace(label_type, guesses=guesses)


def meant_type(field: pa.Field) -> pa.DataType:
    """A Polars Categorical is plain text, since its categories just follow the records' order."""
    is_polars = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    return entry_type(field.type) if is_polars else field.type


def to_covariates(values: pa.Array, name: str) -> pa.Array:
    """In one of a few types, with NaN as null. Categories keep their order."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        words = to_covariates(values.dictionary, name)
        coded = pa.DictionaryArray.from_arrays(
            values.indices, words, ordered=kind.ordered, safe=False
        )
        return coded.dictionary_decode() if words.null_count else coded
    if is_float_or_decimal(kind):
        return to_floats(values, name)
    if pa.types.is_nested(kind) or pa.types.is_interval(kind):
        raise CrossedError(
            f"Column {name!r} has type {kind}, which cannot serve in a formula. Cast it to numbers "
            "or strings."
        )
    return plain_labels(values, name).cast(shown_type(kind))


def to_floats(values: pa.Array, name: str) -> pa.Array:
    """Cast numbers to float64, with NaN as null."""
    values = decoded(values)
    kind = values.type
    if is_bytes(kind) or pa.types.is_decimal(kind):
        # Arrow rounds decimals correctly by way of text only.
        try:
            text = values.cast(pa.large_string())
        except pa.ArrowInvalid:
            raise CrossedError(
                f"Column {name!r} holds bytes that are neither numbers nor text. Decode them, or "
                "name another column."
            ) from None
        values = parse_numbers(text, name)
    elif not (pa.types.is_primitive(kind) or pa.types.is_null(kind)) or pa.types.is_temporal(kind):
        raise CrossedError(
            f"Column {name!r} has type {kind}, but a weight, a term or the response must be a "
            "number. Convert it, or name another column."
        )
    values = values.cast(pa.float64(), safe=False)
    floats = values.to_numpy(zero_copy_only=False)
    if np.isfinite(floats).all():
        return values
    if (infinite := floats[np.isinf(floats)]).size:
        raise CrossedError(
            f"Column {name!r} holds the value {infinite[0]}, and a fit needs finite values. "
            "Filter those records out, or replace the values with nulls."
        )
    return pa.array(floats, from_pandas=True)


def parse_numbers(text: pa.Array, name: str, where: str = "") -> pa.Array:
    """Read numbers written with a decimal point; true and false count as 1 and 0."""
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        text = blank_out(pc.utf8_trim_whitespace(text), MISSING_TEXT)
    for word, digit in (("true", "1"), ("false", "0")):
        text = pc.if_else(pc.equal(pc.ascii_lower(text), word), digit, text)
    text = pc.replace_substring(text, "−", "-")
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        example = text.filter(pc.invert(pc.match_substring_regex(text, _NUMBER)))[0].as_py()
        call = looks_like_date(example) and how_to_read(str(Name(name)), [example])
        raise CrossedError(
            f"Column {name!r}{where} holds {example[:60]!r}, which is not a number. Correct it, "
            "make it missing (in text files, with na_values=), or name another column."
            + (f" In a formula, {call} reads it as a date." if call else "")
        ) from None


def blank_out(text: pa.Array, words: tuple[str, ...]) -> pa.Array:
    """Replace these words with nulls."""
    return pc.if_else(pc.is_in(text, pa.array(words, text.type)), None, text)


def in_one_piece(column: pa.ChunkedArray) -> pa.Array:
    """The column as one array, with no copy if it is one already."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


@dataclass(frozen=True)
class Batch:
    """Complete records: their label columns in key form, their numbers, their covariates.

    Attributes
    ----------
    n_dropped, incomplete
        How many incomplete records were left out, and the columns that had the gaps.
    checksum
        Where these stand for other records, as pooled cells do: the checksum of those.
    spans
        The files of the records as they were read, or nothing if they are from no files.
    """

    labels: tuple[pa.Array, ...]
    types: tuple[LabelType, ...]
    numbers: tuple[Floats, ...]
    n_dropped: int = 0
    checksum: int | None = None
    covariates: tuple[pa.Array, ...] = ()
    incomplete: frozenset[str] = frozenset()
    spans: Spans = ()

    def __len__(self) -> int:
        return len(self.labels[0])

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.labels, *self.numbers, *self.covariates))


def joined(tables: Iterable[tuple[pa.Table, str | None]]) -> Iterator[tuple[pa.Table, Spans]]:
    """Join neighbouring tables, each with its file, if too small to hide the cost of a batch."""
    waiting: list[pa.Table] = []
    spans: list[tuple[str | None, int]] = []
    size = 0
    for table, file in tables:
        small = (
            isinstance(table, pa.Table)  # a source of pooled cells yields batches instead
            and len(table) < BATCH_RECORDS // 4
            and not any(map(pa.types.is_dictionary, table.schema.types))
        )
        fits = small and size + len(table) <= BATCH_RECORDS
        if waiting and not (fits and table.schema.equals(waiting[0].schema, check_metadata=True)):
            yield pa.concat_tables(waiting).combine_chunks(), tuple(spans)
            waiting, spans, size = [], [], 0
        if small:
            waiting.append(table)
            spans.append((file, len(table)))
            size += len(table)
        elif isinstance(table, RawBatch):
            yield table.table, table.spans
        else:
            yield table, ((file, len(table)),)
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks(), tuple(spans)


def complete_batches(
    table: pa.Table, spans: Spans, columns: Wanted, missing: str
) -> Iterator[Batch]:
    """The table's labels as keys and its numbers as floats, less the records with gaps."""
    names, start = table.column_names, 0
    for chunk in table.to_batches(BATCH_RECORDS):
        if not len(chunk):
            continue
        arrays, types = [], []
        for column, field, array in zip(columns, table.schema, chunk.columns, strict=True):
            name = field.name
            if column.kind is Kind.LABEL:
                array, label_type = label_keys(array, column, field)
                types.append(label_type)
            else:
                plain = array if meant_type(field) == field.type else plain_labels(array, name)
                array = to_values(plain, name, column.kind)
            arrays.append(array)
        holes = [name for name, array in zip(names, arrays, strict=True) if array.null_count]
        if holes and missing == "error":
            raise CrossedError(
                f"Column {holes[0]!r} has missing entries. Fill them, or use missing='drop' to "
                "leave those records out."
            )
        kept = _kept_spans(spans, start, arrays)
        start += len(chunk)
        if holes:
            arrays = pa.record_batch(arrays, names=names).drop_null().columns
        labels, numbers = (of_kind(kind, columns, arrays) for kind in (Kind.LABEL, Kind.NUMBER))
        pairs = zip(columns, arrays, strict=True)
        covariates = tuple(x for c, x in pairs if c.kind not in (Kind.LABEL, Kind.NUMBER))
        floats = tuple(array.to_numpy() for array in numbers)
        yield Batch(
            labels=labels,
            types=tuple(types),
            numbers=floats,
            n_dropped=len(chunk) - len(arrays[0]),
            covariates=covariates,
            incomplete=frozenset(holes),
            spans=kept,
        )


def _kept_spans(spans: Spans, start: int, arrays: Sequence[pa.Array]) -> Spans:
    """Those of the complete records in these columns, which begin at a table's record `start`."""
    files = [file for file, _ in spans]
    if not any(files):
        return ()
    ends = np.clip(np.cumsum([n for _, n in spans]) - start, 0, len(arrays[0]))
    if gaps := [array.is_null() for array in arrays if array.null_count]:
        ends -= np.searchsorted(pc.indices_nonzero(reduce(pc.or_, gaps)).to_numpy(), ends)
    return tuple(zip(files, np.diff(ends, prepend=0).tolist(), strict=True))
