"""A shard's records, a few whole levels at a time."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, frozen, slices
from dask_crossed.mixed.passes.coding import Coded
from dask_crossed.mixed.solvers.shard import CHUNK_NUMBERS


class Run(NamedTuple):
    """Some absorbed levels and their records, with each group's codes and columns apart.

    The absorbed group's codes count from the run's first level.
    """

    levels: slice
    records: slice
    codes: list[Codes]
    z: Sequence[Floats | None]


def runs(coded: Coded, widths: Sequence[int], n_columns: int, z: Floats | None) -> Iterator[Run]:
    """Runs whose records are few enough to be worked on with so many columns."""
    for levels in _level_runs(coded.starts, max(CHUNK_NUMBERS // n_columns, 2000)):
        starts = coded.starts[levels.start : levels.stop + 1]
        records = slice(starts[0], starts[-1])
        own = np.repeat(np.arange(len(starts) - 1, dtype=np.int32) * widths[0], np.diff(starts))
        codes = [frozen(np.ascontiguousarray(c)) for c in (own, *coded.codes[records].T)]
        columns = [None if z is None else z[records, own].copy() for own in slices(widths)]
        yield Run(levels, records, codes, columns)


def _level_runs(starts: Ints, n_records: int) -> list[slice]:
    """Runs of whole levels with about so many records each."""
    edges = np.searchsorted(starts, np.arange(0, starts[-1], max(n_records, 1)))
    return [slice(*pair) for pair in pairwise(np.unique([*edges, len(starts) - 1]).tolist())]
