"""Whether one grouping of the records is nested in another, found a shard at a time."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dask_crossed.arrays import Codes

# Crossed groups show that they are within so many records.
_FIRST_LOOK = 2000


@dataclass(frozen=True)
class Parents:
    """Each inner level's outer one, or the least integer if not yet seen. None if not nested."""

    codes: NDArray[Any] | None

    @classmethod
    def of(cls, inner: Codes, outer: NDArray[Any], n_levels: int) -> Self:
        parents = np.full(n_levels, np.iinfo(outer.dtype).min, outer.dtype)
        for some in (slice(_FIRST_LOOK), slice(None)):
            parents[inner[some]] = outer[some]
            if (parents[inner[some]] != outer[some]).any():
                return cls(None)
        return cls(parents)

    def __add__(self, other: Self) -> Self:
        a, b = self.codes, other.codes
        if a is None or b is None or ((a != b) & (np.minimum(a, b) > np.iinfo(a.dtype).min)).any():
            return type(self)(None)
        return type(self)(np.maximum(a, b))
