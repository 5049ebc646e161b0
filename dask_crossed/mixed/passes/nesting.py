"""Finding whether each level of one group lies within a single level of another."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_crossed.arrays import Codes


@dataclass(frozen=True)
class Nesting:
    """For one group within another: each level's parent, −1 if not yet seen. None if not nested."""

    parents: Codes | None

    @classmethod
    def of(cls, inner: Codes, outer: Codes, n_levels: int) -> Self:
        parents = np.full(n_levels, -1, np.int32)
        for some in (slice(2000), slice(None)):  # crossed groups show at once
            parents[inner[some]] = outer[some]
            if (parents[inner[some]] != outer[some]).any():
                return cls(None)
        return cls(parents)

    def __add__(self, other: Self) -> Self:
        a, b = self.parents, other.parents
        if a is None or b is None or ((a != b) & (a >= 0) & (b >= 0)).any():
            return type(self)(None)
        return type(self)(np.maximum(a, b))
