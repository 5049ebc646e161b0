"""Signs that records were written more than once: files that are alike, and repeats beyond chance.

Here a record's *cell* is all that it holds but the response. Stars and clicks often repeat in a
cell by chance, so every sign is weighed against what chance would give.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Ints, frozen
from dask_crossed.levels.index import Keys, LabelIndex
from dask_crossed.levels.kernels.hashing import hash_cells
from dask_crossed.sources.batches import Spans

# docs/input-details.md says what these mean.
_SAMPLED_RECORDS = 4096
_FEWEST_RECORDS, _FEWEST_UNUSUAL = 30, 5
_NEARLY_ALL = 0.9
_COMMON = 0.01
_TIMES_CHANCE = 30
_NO_CHANCE = 1e-6

_LARGEST = np.iinfo(np.int64).max


class Fingerprint(NamedTuple):
    """Of some records, whatever their order: their number, and sums of hashes modulo 2⁶⁴.

    Only complete records and the columns that were read count.
    """

    n: int = 0
    cells: int = 0
    records: int = 0

    def plus(self, other: Self) -> Self:
        return type(self)(*((a + b) % 2**64 for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class _Sample:
    """The first distinct records by the cell's hash and then the response, and how often each came.

    So a cell is sampled whole, and the counts are exact however the records were shared out.
    """

    cells: Ints
    responses: Ints
    counts: Ints

    def with_records(self, cells: Ints, responses: Ints) -> Self:
        if len(self.cells) == _SAMPLED_RECORDS:
            limit = self.cells[-1]
        else:
            ordered = np.sort(cells)
            limit = np.append(ordered[1:][ordered[1:] != ordered[:-1]], _LARGEST)
            limit = limit[:_SAMPLED_RECORDS][-1]
        at = np.flatnonzero(cells <= limit)
        # The bits of negative floats sort backwards.
        ranks = np.where(responses[at] < 0, responses[at] ^ _LARGEST, responses[at])
        return self + type(self)(cells[at], ranks, np.ones(len(at), np.int64))

    def __add__(self, other: Self) -> Self:
        cells = frozen(np.append(self.cells, other.cells))
        responses = frozen(np.append(self.responses, other.responses))
        codes = LabelIndex(len(cells)).add(Keys(pa.array(hash_cells(cells, responses))))
        counts = np.bincount(codes, np.append(self.counts, other.counts)).astype(np.int64)
        member = np.empty(len(counts), np.int64)
        member[codes] = np.arange(len(codes))
        first = np.lexsort((responses[member], cells[member]))[:_SAMPLED_RECORDS]
        return type(self)(cells[member[first]], responses[member[first]], counts[first])

    def times_written(self) -> int:
        """The largest number that divides nearly all the counts.

        It must do so apart from the commonest response too, since a balanced design of rare
        clicks has the same number of zeros in nearly every cell.
        """
        ranks, sizes = self._ranks()
        unusual = self.counts[ranks != sizes.argmax()]
        if len(self.counts) < _FEWEST_RECORDS or len(unusual) < _FEWEST_UNUSUAL:
            return 1
        for divisor in np.unique(np.gcd(self.counts[1:], self.counts[:-1]))[::-1]:
            if all((some % divisor == 0).mean() >= _NEARLY_ALL for some in (self.counts, unusual)):
                return int(divisor)
        return 1

    def share_copied(self) -> float:
        """The share of the distinct records that come again, or 0 if chance may explain that.

        Chance gives a cell near ties as well as ties: 3 and 4 stars, as well as 4 and 4. Copying
        gives ties alone. If f_v records have the v-th response, chance gives
        (f_{v−1} + f_{v+1}) / f_v near ties for each tie at v.
        """
        ranks, sizes = self._ranks()
        is_tie = self.counts > 1
        # At most the 2 of an even scale, or one tie at a rare response would outweigh the rest.
        odds = np.minimum(np.convolve(sizes, [1, 0, 1])[1:-1] / sizes, 2)
        near_ties = np.sum((self.cells[1:] == self.cells[:-1]) & (np.diff(ranks) == 1))
        is_chance = odds[ranks[is_tie]].sum() < _TIMES_CHANCE * (near_ties + 1)
        return 0.0 if is_chance else float(is_tie.mean())

    def chance_of_tie(self) -> float:
        """That two records, drawn at random, have the same response."""
        shares = np.bincount(self._ranks()[0], self.counts) / self.counts.sum()
        return float(shares @ shares)

    def chance_of_tie_in_cell(self) -> float:
        """The same, for two records of one cell."""
        counts = self.counts.astype(np.float64)
        sizes = np.bincount(np.unique(self.cells, return_inverse=True)[1], counts)
        return float(counts @ (counts - 1)) / max(float(sizes @ (sizes - 1)), 1)

    def _ranks(self) -> tuple[Ints, Ints]:
        """Each record's place among the distinct responses, and how many records each place has."""
        _, ranks, sizes = np.unique(self.responses, return_inverse=True, return_counts=True)
        return ranks, sizes


@dataclass
class Copies:
    """What a reading has seen of copies.

    Attributes
    ----------
    files
        The fingerprint of each file that gave records, by its path.
    """

    files: dict[str, Fingerprint] = field(default_factory=dict)
    sample: _Sample = field(default_factory=lambda: _Sample(*np.empty((3, 0), np.int64)))

    def add(self, cells: Ints, responses: Ints, spans: Spans = ()) -> None:
        """Count a batch, given each record's hash of its cell and word for its response."""
        self.sample = self.sample.with_records(cells, responses)
        if not spans:
            return
        hashes = cells, hash_cells(frozen(cells), frozen(responses))
        start = 0
        for path, n in spans:
            if path is not None and n:
                sums = (int(some[start : start + n].view(np.uint64).sum()) for some in hashes)
                self._add_files({path: Fingerprint(n, *sums)})
            start += n

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        merged = cls()
        for part in parts:
            merged._add_files(part.files)
            if len(part.sample.cells):
                merged.sample += part.sample
        return merged

    def warnings(self, names: Sequence[str], are_averaged: bool = False) -> Iterator[str]:
        """At most one, on records of these columns. Averaging a cell undoes copies within it."""
        if not len(self.sample.cells):
            return
        signs = [*(() if are_averaged else self._on_records()), *self._on_files()]
        if signs:
            yield (
                f"{signs[0]}, alike in {', '.join(map(repr, dict.fromkeys(names)))}. "
                + "".join(f"{sign}. " for sign in signs[1:])
                + "If the data were written or joined more than once, drop the copies: they "
                "distort the variances and the errors. If a column that was not read tells them "
                "apart, they are no copies."
            )

    def _on_records(self) -> Iterator[str]:
        if (count := self.sample.times_written()) > 1:
            yield f"Nearly every record comes {'twice' if count == 2 else f'{count} times'}"
        elif (share := self.sample.share_copied()) >= _COMMON:
            yield f"About {share:.0%} of the distinct records come more than once"

    def _on_files(self) -> Iterator[str]:
        if twins := self._twins():
            first, second, *_ = twins[0]
            more = sum(len(paths) - 1 for paths in twins) - 1
            yield (
                f"The files {first} and {second} hold the same {self.files[first].n:,} records"
                + (f" ({more + 1:,} files in all repeat another)" if more else "")
            )

    def _twins(self) -> list[list[str]]:
        """The sets of files that are alike, unless chance may have made them so.

        Many cells do not recur by chance. They do in a panel, which shows in files with the same
        cells and other responses. There, and in tiny files, the responses must be the evidence.
        """
        alike = defaultdict(list)
        for path, fingerprint in sorted(self.files.items()):
            alike[fingerprint].append(path)
        versions = Counter(fingerprint.cells for fingerprint in alike)
        anywhere, in_cell = self.sample.chance_of_tie(), self.sample.chance_of_tie_in_cell()
        n_pairs = math.comb(len(self.files), 2)

        def is_beyond_chance(file: Fingerprint) -> bool:
            is_panel = versions[file.cells] > 1
            if file.n >= _FEWEST_RECORDS and not is_panel:
                return True
            tie = max(anywhere, in_cell) if is_panel else anywhere
            return n_pairs * tie**file.n < _NO_CHANCE

        return [paths for file, paths in alike.items() if paths[1:] and is_beyond_chance(file)]

    def _add_files(self, files: Mapping[str, Fingerprint]) -> None:
        for path, more in files.items():
            self.files[path] = self.files.get(path, Fingerprint()).plus(more)
