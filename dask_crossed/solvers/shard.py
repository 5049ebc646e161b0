"""A shard as the solvers see it: whole levels of the absorbed group, with their records' codes.

The absorbed group is the one with the most levels. Z_a holds its columns, and B those of all the
others. Y is [X y], whitened. All three are scaled by the root of the weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints, frozen, zeros
from dask_crossed.solvers.blocks import Woodbury, flat
from dask_crossed.solvers.kernels import products

# Working arrays of this many numbers stay in cache.
CHUNK_NUMBERS = 1 << 17
_FEWEST_LEVELS = 256


class SparseRows(NamedTuple):
    """[Z_a B] as the first arguments of the kernels, which `kernels.products` explains."""

    starts: Ints
    codes: Codes
    z: Floats | None
    widths: Ints


@dataclass(frozen=True)
class Shard:
    """Some absorbed levels.

    Attributes
    ----------
    starts, codes, z, widths
        Their `SparseRows`.
    grams, sums
        Z_iᵀZ_i and Z_iᵀY for each level.
    """

    starts: Ints
    codes: Codes
    z: Floats | None
    widths: Ints
    grams: Floats
    sums: Floats

    def __len__(self) -> int:
        return len(self.grams)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in vars(self).values() if array is not None)

    def __getitem__(self, levels: slice) -> Self:
        starts = self.starts[levels.start : levels.stop + 1]
        return replace(self, starts=starts, grams=self.grams[levels], sums=self.sums[levels])

    @property
    def sparse(self) -> SparseRows:
        z = None if self.z is None else frozen(self.z)
        return SparseRows(frozen(self.starts), frozen(self.codes), z, frozen(self.widths))

    def chunks(self, root: Floats | None, n_columns: int = 1) -> Iterator[tuple[Self, Woodbury]]:
        """As many levels at a time as stay in cache with so many columns, for Γ_a = root rootᵀ."""
        d = int(self.widths[0])
        step = max(CHUNK_NUMBERS // (d * max(n_columns, d)), _FEWEST_LEVELS)
        for start in range(0, len(self), step):
            chunk = self[start : start + step]
            yield chunk, Woodbury(chunk.grams, root)

    def gather(self, vectors: "Padded") -> Floats:
        """Z_aᵀB vectors, level by level."""
        out = np.zeros((len(self), self.widths[0], vectors.array.shape[1]))
        products.gather(*self.sparse, vectors.array, flat(out))
        return out[:, :, : vectors.n_columns]

    def scatter(self, rows: Floats, out: "Padded") -> None:
        """Add BᵀZ_a rows to `out`."""
        products.scatter(*self.sparse, Padded(flat(rows)).array, out.array)

    def net_sums(self, combinations: Floats, effects: "Padded") -> Floats:
        """Z_aᵀ(Y combinations − B effects), level by level."""
        sums = flat(self.sums) @ combinations
        return sums.reshape(*self.sums.shape[:2], sums.shape[1]) - self.gather(effects)


class Padded:
    """Vectors, and as the kernels take them: on cache lines, with a multiple of four columns.

    They are padded only where a kernel runs. A scheduler keeps the tasks of its recent messages.
    """

    def __init__(self, vectors: Floats) -> None:
        self.vectors = vectors

    @property
    def n_columns(self) -> int:
        return int(self.vectors.shape[1])

    @classmethod
    def zeros(cls, size: int, n_columns: int) -> "Padded":
        """Here `vectors` is a view of `array`, for a kernel to fill."""
        array = zeros((size, -(-n_columns // 4) * 4))
        padded = cls(array[:, :n_columns])
        padded.array = array
        return padded

    @cached_property
    def array(self) -> Floats:
        padded = Padded.zeros(*self.vectors.shape)
        padded.vectors[:] = self.vectors
        if padded.vectors.flags.c_contiguous:  # then one copy serves as both
            self.vectors = padded.vectors
        return padded.array

    def __reduce__(self) -> tuple[object, ...]:
        return Padded, (np.ascontiguousarray(self.vectors),)
