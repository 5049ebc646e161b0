"""From tables as they were read to batches of complete records."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.sources.columns import Kind, Wanted, of_kind
from dask_crossed.sources.labels import RESPELT, WORDS, LabelType, plain_labels, to_keys
from dask_crossed.sources.values import meant_type, to_values

# Small enough for the working arrays to stay in cache, large enough to hide Python.
BATCH_RECORDS = 1 << 17


@dataclass(frozen=True)
class Batch:
    """Complete records: their label columns in key form, their numbers, their covariates.

    Attributes
    ----------
    n_dropped
        How many incomplete records were left out.
    checksum
        Where these stand for other records, as pooled cells do: the checksum of those.
    """

    labels: tuple[pa.Array, ...]
    types: tuple[LabelType, ...]
    numbers: tuple[Floats, ...]
    n_dropped: int = 0
    checksum: int | None = None
    covariates: tuple[pa.Array, ...] = ()

    def __len__(self) -> int:
        return len(self.labels[0])

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.labels, *self.numbers, *self.covariates))


def joined(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join neighbouring tables that are too small to hide the cost of a batch."""
    waiting: list[pa.Table] = []
    size = 0
    for table in tables:
        small = (
            isinstance(table, pa.Table)
            and len(table) < BATCH_RECORDS // 4
            and not any(map(pa.types.is_dictionary, table.schema.types))
        )
        fits = small and size + len(table) <= BATCH_RECORDS
        if waiting and not (fits and table.schema.equals(waiting[0].schema, check_metadata=True)):
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, size = [], 0
        if small:
            waiting.append(table)
            size += len(table)
        else:
            yield table
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


def complete_batches(table: pa.Table, columns: Wanted, missing: str) -> Iterator[Batch]:
    """The table's labels as keys and its numbers as floats, less the records with gaps."""
    names = table.column_names
    for chunk in table.to_batches(BATCH_RECORDS):
        if not len(chunk):
            continue
        arrays, types = [], []
        for column, field, array in zip(columns, table.schema, chunk.columns, strict=True):
            name = field.name
            if column.kind is Kind.LABEL:
                array, label_type = to_keys(array, name)
                guesses = frozenset(key.decode() for key in field.metadata or ()) & {RESPELT, WORDS}
                types.append(replace(label_type, guesses=guesses))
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
        if holes:
            arrays = pa.record_batch(arrays, names=names).drop_null().columns
        labels, numbers, covariates = (of_kind(kind, columns, arrays) for kind in Kind)
        floats = tuple(array.to_numpy() for array in numbers)
        yield Batch(labels, tuple(types), floats, len(chunk) - len(arrays[0]), None, covariates)
