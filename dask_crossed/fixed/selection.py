"""The records that a fit of fixed effects uses, and how it leaves out the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Codes, Ints, Mask, frozen, pieces
from dask_crossed.errors import CrossedError
from dask_crossed.fixed.kernels.graphs import survivors
from dask_crossed.records.coding import CodedShard, CodedShards
from dask_crossed.records.columns import RawColumns, Triangles, WhiteColumns
from dask_crossed.records.reading import Surveyed
from dask_crossed.solvers.blocks import EffectsLayout


@dataclass(frozen=True)
class FitRecords:
    """The records in use. Groups are in the solver's order, the absorbed one first.

    Attributes
    ----------
    labels, counts
        The levels of each group but the absorbed one, and the number of records of each of those.
    """

    found: Surveyed
    coded: CodedShards
    labels: list[pa.Array]
    counts: Ints
    triangles: Triangles
    columns: WhiteColumns

    @property
    def n_levels(self) -> tuple[int, ...]:
        return self.coded.n_absorbed, *self.coded.layout.counts


class Counts(NamedTuple):
    """How many records are left: in all, and for each level beyond the absorbed group."""

    n: int
    by_level: Ints


def surviving(is_dropped: Mask, shard: CodedShard) -> tuple[Mask, Counts]:
    """The records without those levels, less any that is then alone in its absorbed level."""
    counts = np.zeros(len(is_dropped), np.int64)
    is_kept = survivors(frozen(shard.starts), frozen(shard.codes), frozen(is_dropped), counts)
    return is_kept, Counts(int(np.count_nonzero(is_kept)), counts)


def count_surviving(is_dropped: Mask, shard: CodedShard) -> Counts:
    """The numbers of the `surviving` records."""
    return surviving(is_dropped, shard)[1]


def without_singletons(found: Surveyed) -> FitRecords:
    """Read the records again, and drop each that is alone in some level, until there is none.

    Such a record is fitted exactly, so it tells nothing of the coefficients.
    """
    is_dropped = np.zeros(found.layout.size, bool)
    coded, counts = found.code(partial(count_surviving, is_dropped))
    shards = coded.resident()
    while (counts.by_level == 1).any():
        is_dropped = counts.by_level <= 1
        counts = shards.total("singletons", partial(count_surviving, is_dropped))
    if not counts.n:
        names = " or ".join(group for group, _ in found.raw.names)
        raise CrossedError(
            f"Every record is alone in its level of {names}, or comes to be once such records are "
            "dropped. So the fixed effects fit them all exactly. Use groups whose levels recur."
        )
    return select(found, coded, is_dropped, counts)


def select(found: Surveyed, coded: CodedShards, is_dropped: Mask, counts: Counts) -> FitRecords:
    """The `surviving` records, which have these counts. The levels that remain get new codes."""
    raw, remains = found.raw, counts.by_level > 0
    by_group = pieces(remains, coded.layout.counts)
    labels = [some.filter(kept) for some, kept in zip(found.labels, by_group, strict=True)]
    if counts.n < coded.n:
        new_codes = (np.cumsum(remains) - 1).astype(np.int32)
        restrict = partial(_restricted, raw, partial(surviving, is_dropped), new_codes)
        n_bytes = counts.n * (4 * len(labels) + 8 * raw.n_values)
        parts, (n_absorbed, triangles) = coded.derive("selecting", restrict, n_bytes)
        layout = EffectsLayout(tuple(map(len, labels)), coded.layout.widths)
        coded = CodedShards(parts, coded.runner, layout, counts.n, n_absorbed)
    else:
        triangles = coded.resident().total("triangles", raw.triangles)
    columns = WhiteColumns.of(raw, triangles, coded.n)
    return FitRecords(found, coded, labels, counts.by_level[remains], triangles, columns)


def _restricted(
    raw: RawColumns,
    choose: Callable[[CodedShard], tuple[Mask, Counts]],
    new_codes: Codes,
    shard: CodedShard,
) -> tuple[CodedShard, tuple[int, Triangles]]:
    kept = shard.take(choose(shard)[0])
    kept.codes[:] = new_codes[kept.codes]
    return kept, (len(kept.labels), raw.triangles(kept))
