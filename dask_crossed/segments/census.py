"""The first reading: which segments there are, and how many records each partition has of each."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Ints
from dask_crossed.engine.heap import reusing_memory
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError
from dask_crossed.segments.labelling import (
    MOST_SEGMENTS,
    Segmenting,
    SegmentKey,
    TooManySegmentsError,
)
from dask_crossed.sources.batches import RawBatch
from dask_crossed.sources.labels import LabelType, from_keys, is_bytes, is_text
from dask_crossed.sources.source import Partition, Source


class Census(NamedTuple):
    """The segments, in the order of their labels.

    Attributes
    ----------
    labels
        A column for each entry of `by`, and a line for each segment.
    counts
        The records of each partition (a line) and segment (a column).
    n_dropped
        How many records have no label.
    """

    keys: list[SegmentKey]
    labels: pa.Table
    counts: Ints
    n_dropped: int


@dataclass
class _Found:
    """The same for some records.

    Attributes
    ----------
    categories
        For each entry of `by` that is an ordered categorical, the lists of categories seen.
    """

    names: tuple[str, ...]
    counts: Counter[SegmentKey] = field(default_factory=Counter)
    types: tuple[LabelType, ...] = ()
    categories: dict[int, set[tuple[object, ...]]] = field(default_factory=dict)
    n_dropped: int = 0

    def add(self, other: "_Found") -> None:
        self.counts.update(other.counts)
        if len(self.counts) > MOST_SEGMENTS:
            raise TooManySegmentsError
        both = zip(self.types or other.types, other.types or self.types, self.names, strict=False)
        self.types = tuple(mine.merge(theirs, name) for mine, theirs, name in both)
        for i, lists in other.categories.items():
            self.categories.setdefault(i, set()).update(lists)
        self.n_dropped += other.n_dropped


def take_census(
    source: Source, partitions: Sequence[Partition], segmenting: Segmenting, runner: Runner
) -> Census:
    """Read the source once, or only until it has shown too many segments."""
    whole, numbers = _Found(segmenting.names), dict[SegmentKey, int]()
    lines: dict[int, tuple[Ints, Ints]] = {}

    def receive(result: tuple[int, _Found]) -> None:
        partition, found = result
        whole.add(found)
        at = [numbers.setdefault(key, len(numbers)) for key in found.counts]
        lines[partition] = np.array(at, np.int64), np.array([*found.counts.values()], np.int64)

    count = partial(_count, segmenting)
    narrow = ([part.narrowed(len(segmenting.columns)) for part in some] for some in partitions)
    parts = [source.tasks("census", partial(count, i), some) for i, some in enumerate(narrow)]
    try:
        runner.stream("finding segments", parts, receive)
    except TooManySegmentsError:
        raise _too_many(segmenting.names) from None
    if not numbers:
        dropped = f", after dropping {whole.n_dropped:,} with no label" if whole.n_dropped else ""
        raise CrossedError(
            f"There are no records to fit by {' and '.join(segmenting.names)}{dropped}. Check the "
            "path, the filters and the columns."
        )
    counts = np.zeros((len(partitions), len(numbers)), np.int64)
    for partition, (at, sizes) in lines.items():
        counts[partition, at] = sizes
    keys = list(numbers)
    columns = [
        _labels(some, kind, whole.categories.get(i, set()))
        for i, (some, kind) in enumerate(zip(zip(*keys, strict=True), whole.types, strict=True))
    ]
    ranks = list(zip(*map(_ranks, columns), strict=True))
    order = sorted(range(len(keys)), key=ranks.__getitem__)
    labels = pa.table(columns, segmenting.names).take(order)
    return Census([keys[i] for i in order], labels, counts[:, order], whole.n_dropped)


@reusing_memory()
def _count(
    segmenting: Segmenting, partition: int, batches: Iterable[RawBatch]
) -> tuple[int, _Found] | TooManySegmentsError:
    found = _Found(segmenting.names)
    try:
        for batch in batches:
            found.add(_of_batch(segmenting, batch.table))
    except TooManySegmentsError as error:
        return error.with_traceback(None)
    return partition, found


def _of_batch(segmenting: Segmenting, table: pa.Table) -> _Found:
    keys, _, counts, types = segmenting.labelled(table)
    stored = zip(segmenting.columns, table.columns[-len(types) :], strict=True)
    categories = {
        i: {tuple(chunk.dictionary.to_pylist()) for chunk in entries.chunks}
        for i, (column, entries) in enumerate(stored)
        if pa.types.is_dictionary(entries.type) and entries.type.ordered and not column.derive
    }
    *sizes, n_dropped = counts.tolist()
    by_key = Counter(dict(zip(keys, sizes, strict=True)))
    return _Found(segmenting.names, by_key, types, categories, n_dropped)


def _labels(
    keys: Sequence[int | bytes], kind: LabelType, categories: set[tuple[object, ...]]
) -> pa.Array:
    """As an ordered categorical, if one list of categories agrees with all the others."""
    stored = pa.large_binary() if is_bytes(kind.arrow) else pa.int64()
    labels = from_keys(pa.array(keys, stored), kind.arrow)
    longest = max(categories, key=len, default=())
    ranks = {label: i for i, label in enumerate(longest)}
    codes = [ranks.get(label) for label in labels.to_pylist()]
    if None in codes or any(
        some != tuple(filter(set(some).__contains__, longest)) for some in categories
    ):
        return labels
    _, first, positions = np.unique(np.array(codes), return_index=True, return_inverse=True)
    return pa.DictionaryArray.from_arrays(
        positions.astype(np.int32), labels.take(first), ordered=True
    )


def _ranks(labels: pa.Array) -> list[Any]:
    """What to sort by. Labels from text files are text, among which 9 must still precede 10."""
    if pa.types.is_dictionary(labels.type):
        return list(labels.indices.to_pylist())
    values = list(labels.to_pylist())
    if is_text(labels.type) and all(text.isdecimal() for text in values):
        return [(len(text.lstrip("0")), text.lstrip("0"), text) for text in values]
    return values


def _too_many(names: Sequence[str]) -> CrossedError:
    return CrossedError(
        f"There are more than {MOST_SEGMENTS:,} segments by {' and '.join(names)}. With so many "
        f"levels that is a group, which belongs in one model, as in (1 | {':'.join(names)}) for "
        "lmer. Or make coarser segments, such as week(ts) of a timestamp."
    )
