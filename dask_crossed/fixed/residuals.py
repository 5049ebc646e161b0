"""What the fixed effects leave of some columns, a chunk of whole absorbed levels at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, writable
from dask_crossed.records.coding import CodedShard, RecordChunk
from dask_crossed.records.cross_products import RowMaker
from dask_crossed.solvers.kernels.records import add_to_levels, take_from_records


class Residuals(NamedTuple):
    """Those of a chunk.

    Attributes
    ----------
    rows, roots
        The residuals times √w; and √w as a column, or None if there are no weights.
    own
        The absorbed levels' effects.
    """

    chunk: RecordChunk
    rows: Floats
    roots: Floats | None
    own: Floats


@dataclass(frozen=True)
class Residualiser:
    """Takes the other groups' `effects` from the columns, and then each absorbed level's mean."""

    columns: RowMaker
    is_weighted: bool
    effects: Floats

    def __call__(self, shard: CodedShard) -> Iterator[Residuals]:
        effects, widths = writable(self.effects), [1] * (1 + shard.codes.shape[1])
        for chunk in shard.chunks(widths, effects.shape[1], None):
            values, (levels, *others) = shard.values[chunk.records], chunk.codes
            rows = writable(self.columns(values))
            roots = values[:, -1:].copy() if self.is_weighted else None
            for codes in others:
                take_from_records(codes, roots, effects, rows)
            own = np.zeros((chunk.levels.stop - chunk.levels.start, rows.shape[1]))
            add_to_levels(levels, roots, rows, own)
            own /= np.bincount(levels, None if roots is None else roots[:, 0] ** 2)[:, None]
            take_from_records(levels, roots, own, rows)
            yield Residuals(chunk, rows, roots, own)
