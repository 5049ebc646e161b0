"""The fields of delimited text as tables of labels and numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dask_crossed.sources.columns import Column
from dask_crossed.sources.labels import RESPELT, WORDS, check_guesses
from dask_crossed.sources.lakes.filters import Filter
from dask_crossed.sources.lakes.hive import Keys
from dask_crossed.sources.spelling import as_whole_numbers
from dask_crossed.sources.text.blocks import Blocks
from dask_crossed.sources.text.numbers import guess_decimal, read_numbers
from dask_crossed.sources.text.options import TextOptions
from dask_crossed.sources.text.scan import Parser
from dask_crossed.sources.values import blank_out

TEXT = pa.large_string()


class Field(NamedTuple):
    """A column of every file, and whether its labels are taken for whole numbers."""

    column: Column
    type: pa.DataType
    is_numeric: bool = False


@dataclass(frozen=True)
class Scan:
    """Some lines of one file. The `fields` are the wanted ones, then those for the filter alone.

    Attributes
    ----------
    fields
        A key of the file's folders is among them by its name only.
    """

    blocks: Blocks
    parser: Parser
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
