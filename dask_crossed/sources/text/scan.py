"""Delimited text as fields, parsed block by block by pyarrow or pandas."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.sources.batches import in_one_piece
from dask_crossed.sources.labels import all_within
from dask_crossed.sources.text import dialect
from dask_crossed.sources.text.dialect import SPACES, TextOptions
from dask_crossed.sources.text.layout import Layout

# Parsers take an open quote to the end of their input in silence. A last record of our own
# comes back whole only if every quote was closed.
_SENTINEL = "\x02end\x03"
_MAX_OPEN_QUOTE = 64 << 20


@dataclass(frozen=True)
class FieldParser:
    """Finds the wanted fields of one file's lines.

    Attributes
    ----------
    numbers
        The positions whose fields Arrow may read as numbers at once, which spares their text.
    """

    path: str
    options: TextOptions
    layout: Layout
    numbers: frozenset[int] = frozenset()

    def __call__(self, blocks: Iterable[bytes], skip: int) -> Iterator[list[pa.Array]]:
        """The fields of the lines after the first `skip`. Blank fields are null."""
        pending = b""
        for block in blocks:
            block, skip = skip_lines(block, skip)
            pending += block
            if (columns := self.fields(pending)) is not None:
                yield self._without_blank_lines(pending, columns)
                pending = b""
            elif len(pending) > _MAX_OPEN_QUOTE:
                break
        if pending:
            raise CrossedError(
                f"A quote in {self.path} is never closed. Mend it; or give quotechar=None if "
                "quotes are part of the labels, or blocksize=None if labels hold line ends."
            )

    def fields(self, block: bytes) -> list[pa.Array] | None:
        """The wanted fields of whole lines; None if they end inside a quote."""
        layout, quote = self.layout, self.options.quotechar
        if len(layout.sep) > 1:
            return self._fields_between_signs(block)
        if layout.sep != SPACES and not (quote and quote.encode() in block):
            return _whole(self._split(block, False)) if block.strip() else self.no_fields()
        block = self._with_doubled_quotes(block)
        closed = block + layout.sep.join([_SENTINEL] * layout.width).encode() + b"\n"
        table = self._split_at_spaces(closed) if layout.sep == SPACES else self._split(closed, True)
        if not table or any(column[-1].as_py() != _SENTINEL for column in table.columns):
            return None
        line = quote and dialect.swallowed_line(
            block, len(table) - 1, layout.sep, quote, layout.width
        )
        if line:
            raise CrossedError(
                f"In {self.path}, a quote opens in {line.decode()[:60]!r} and runs on over "
                "lines that look like records. Give quotechar=None if quotes belong to labels."
            )
        return _whole(table[:-1])

    def no_fields(self) -> list[pa.Array]:
        """What no lines give."""
        return [pa.array([], pa.large_string())] * len(self.layout.positions)

    def _fields_between_signs(self, block: bytes) -> list[pa.Array] | None:
        """Parsers take a separator of one character, so one stands in for several."""
        sep, stand_in = self.layout.sep, dialect.STAND_IN
        single = FieldParser(self.path, self.options, replace(self.layout, sep=stand_in))
        columns = single.fields(block.replace(sep.encode(), stand_in.encode()))
        return columns and [pc.replace_substring(column, stand_in, sep) for column in columns]

    def _with_doubled_quotes(self, block: bytes) -> bytes:
        quote, escape = self.options.quotechar, self.layout.escape
        if quote and escape:
            return dialect.unescaped(block, quote, escape)
        is_guessed = self.options.escapechar == "infer"
        if is_guessed and dialect.has_escapes(block, quote, self.layout.sep):
            raise CrossedError(
                f"{self.path} has a backslash before quotes, though not in its first lines. Say "
                "whether it escapes them, with escapechar='\\' or escapechar=None."
            )
        return block

    def _split(self, block: bytes, has_quotes: bool) -> pa.Table:
        layout, ragged = self.layout, []

        def on_ragged(line: pyarrow.csv.InvalidRow) -> str:
            if not line.text.strip(f" \t{layout.sep}") or _SENTINEL in line.text:
                return "skip"
            ragged.append(line)
            return "error"

        names = [str(i) for i in range(layout.width)]
        numbers = {names[i]: pa.float64() for i in self.numbers if not has_quotes}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.sep,
                    quote_char=self.options.quotechar if has_quotes else False,
                    newlines_in_values=has_quotes,
                    invalid_row_handler=on_ragged,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    include_columns=[names[i] for i in dict.fromkeys(layout.positions)],
                    column_types=dict.fromkeys(names, pa.large_string()) | numbers,
                    null_values=[],
                ),
            )
        except pa.ArrowInvalid as error:
            if ragged:
                line = ragged[0]
                raise self._ragged(f"{line.actual_columns} in {line.text[:60]!r}") from None
            if numbers:  # some field is empty, or is no plain number
                return replace(self, numbers=frozenset())._split(block, has_quotes)
            raise CrossedError(f"Cannot read {self.path} as text: {first_line(error)}.") from None
        return table.select([names[i] for i in layout.positions])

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
        columns = [pa.array(frame[i], pa.large_string()) for i in self.layout.positions]
        return pa.table(columns, names=[str(i) for i in self.layout.positions])

    def _ragged(self, found: str) -> CrossedError:
        return CrossedError(
            f"{self.path} has {self.layout.width} fields a line, but {found}. Mend that line, "
            "quote fields that hold the separator, or check sep=, skiprows= and quotechar=."
        )

    def _without_blank_lines(self, block: bytes, columns: list[pa.Array]) -> list[pa.Array]:
        """A line of separators alone is no record; one with text in other columns is."""
        columns = list(map(_blanks_as_nulls, columns))
        if not all(column.null_count for column in columns):
            return columns
        every = replace(self.layout, positions=tuple(range(self.layout.width)))
        fields = FieldParser(self.path, self.options, every).fields(block) or columns
        filled = reduce(pc.or_, (_blanks_as_nulls(column).is_valid() for column in fields))
        return [column.filter(filled) for column in columns]


def _whole(table: pa.Table) -> list[pa.Array]:
    return list(map(in_one_piece, table.columns))


def _blanks_as_nulls(column: pa.Array) -> pa.Array:
    if column.type != pa.large_string() or not len(column) or all_within(column, "!", "\xff"):
        return column
    if not pc.ascii_is_space(column).true_count and pc.min(pc.binary_length(column)).as_py():
        return column
    return pc.if_else(pc.equal(pc.ascii_trim_whitespace(column), ""), None, column)


def skip_lines(block: bytes, count: int) -> tuple[bytes, int]:
    """The block without its first `count` lines, and how many are still to be skipped."""
    if not count:
        return block, 0
    parts = re.split(rb"\r\n|\r|\n", block, maxsplit=count)
    return parts[-1], count - (len(parts) - 1)
