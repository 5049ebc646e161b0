"""What every reading of the records counts besides: types, losses, a checksum, signs of repeats."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Ints, frozen
from dask_crossed.errors import CrossedError, run_error
from dask_crossed.levels.index import Keys
from dask_crossed.levels.kernels import hashing
from dask_crossed.sources.batches import Batch
from dask_crossed.sources.labels import LabelType, to_keys

# The sketch misses repeats in a share p of the cells with probability exp(-SKETCH_CELLS * p).
SKETCH_CELLS = 1 << 16


@dataclass
class Tally:
    """Running counts over some of the records.

    Attributes
    ----------
    names
        The source's columns, of which the labels come first.
    sketch
        The smallest cell hashes, sorted; None if repeats are not looked for.
    saw_repeat
        Whether a hash in the sketch came twice.
    """

    names: tuple[str, ...]
    sketch: Ints | None = None
    saw_repeat: bool = False
    types: tuple[LabelType, ...] = ()
    n_dropped: int = 0
    checksum: int = 0
    incomplete: frozenset[str] = frozenset()

    def watch(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, tuple[Keys, ...]]]:
        """Count each batch, and hand on those that hold records, with their keys."""
        for batch in batches:
            self.n_dropped += batch.n_dropped
            self.incomplete |= batch.incomplete
            if not len(batch):
                continue
            self._add_types(batch.types)
            keys = tuple(map(Keys, batch.labels))
            if batch.checksum is None:
                self._digest(keys, batch)
            else:
                self._add_checksum(batch.checksum)
            yield batch, keys

    @classmethod
    def merge(cls, tallies: Sequence[Self]) -> Self:
        sketching = any(tally.sketch is not None for tally in tallies)
        merged = cls(tallies[0].names, np.empty(0, np.int64) if sketching else None)
        for tally in tallies:
            merged._add_types(tally.types)
            merged._add_checksum(tally.checksum)
            merged.n_dropped += tally.n_dropped
            merged.incomplete |= tally.incomplete
            merged.saw_repeat |= tally.saw_repeat
            if tally.sketch is not None:
                merged._add_cells(tally.sketch)
        return merged

    def __add__(self, other: Self) -> Self:
        return self.merge([self, other])

    def shared_out(self, sender: int, count: int) -> list[Self]:
        """One for each receiver of an exchange.

        Just one has the counts. All have the types, to refuse a mixture before labels are merged.
        """
        types_only = type(self)(self.names, types=self.types)
        return [self if i == sender % count else types_only for i in range(count)]

    def check_any(self, n_records: int) -> None:
        """Fail if no record was left."""
        if not n_records:
            *others, last = map(repr, dict.fromkeys(self.names))
            names = f"{', '.join(others)} and {last}" if others else last
            dropped = f" after dropping {self.n_dropped:,} with a missing entry"
            raise CrossedError(
                f"There are no records of {names} to fit{dropped if self.n_dropped else ''}. Check "
                "the path, the filters and the columns."
            )

    def check_same(self, other: Self) -> None:
        """Fail unless both tallies are of the same records."""
        if (self.checksum, self.n_dropped) != (other.checksum, other.n_dropped):
            raise data_changed()

    def _digest(self, keys: Sequence[Keys], batch: Batch) -> None:
        limit = np.iinfo(np.int64).min
        if self.sketch is not None and not self.saw_repeat:
            limit = int(self.sketch[-1]) if len(self.sketch) == SKETCH_CELLS else ~limit
        bits = [frozen(values.view(np.int64)) for values in batch.numbers]
        words = [factor.record_words() for factor in keys]
        checksum, small = _digest([*words, *bits, *map(column_words, batch.covariates)], limit)
        self._add_checksum(checksum)
        self._add_cells(np.sort(small))

    def _add_types(self, types: Sequence[LabelType]) -> None:
        triples = zip(self.types or types, types or self.types, self.names, strict=False)
        self.types = tuple(mine.merge(theirs, name) for mine, theirs, name in triples)

    def _add_checksum(self, checksum: int) -> None:
        self.checksum = (self.checksum + checksum) % 2**64

    def _add_cells(self, cells: Ints) -> None:
        """They are sorted, and a stable sort of two sorted runs is a merge."""
        if self.sketch is None or self.saw_repeat:
            return
        both = np.sort(np.append(self.sketch, cells), kind="stable") if len(self.sketch) else cells
        self.saw_repeat = bool((both[1:] == both[:-1]).any())
        self.sketch = both[:SKETCH_CELLS]


def column_words(column: pa.Array) -> Ints:
    """A word for each entry of a covariate. Equal numbers get the same, whatever their type."""
    if pa.types.is_dictionary(column.type):
        return frozen(column_words(column.dictionary)[column.indices.to_numpy()])
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return frozen(column.cast(pa.float64(), safe=False).to_numpy().view(np.int64))
    return Keys(to_keys(column, "")[0]).record_words()


def joint_checksum(columns: Sequence[Ints]) -> int:
    """Of the records that these columns of words make, in any order."""
    return _digest(columns, np.iinfo(np.int64).min)[0]


def _digest(columns: Sequence[Ints], limit: int) -> tuple[int, Ints]:
    """Also the hashes up to `limit`, which with two labels and a number are those of the cells."""
    first, *others, second, last = [columns[0], *columns] if len(columns) < 3 else columns
    for words in others:
        first = frozen(hashing.hash_cells(first, words))
    small = np.empty(len(first), np.int64)
    checksum, count = hashing.digest(first, second, last, limit, small)
    return int(checksum), small[:count]


def data_changed() -> CrossedError:
    """The error for a source that does not give the same records twice."""
    return run_error(
        "The data changed between the two passes: files were rewritten, or a step upstream is "
        "random. Seed that step, or persist or save the data, and try again."
    )
