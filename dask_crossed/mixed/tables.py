"""What a fitted model keeps for each level of a group."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_crossed.arrays import Floats, slices


class Lines(NamedTuple):
    """For some levels, in the response's units and but for `variances` on whitened columns.

    Attributes
    ----------
    effects
        (levels, d, 1).
    variances
        (levels, d, 1): those of the effects on the given columns, given the coefficients.
    alone
        (levels, d, d): the effects' covariance, were the other levels' known.
    carried
        (levels, d, p): how far the effects make up for an error in each whitened coefficient.
    inherited
        (levels, d, m): the same for the effects of the groups in which this one is nested.
    """

    effects: Floats
    variances: Floats
    alone: Floats
    carried: Floats
    inherited: Floats

    def packed(self) -> Floats:
        """A line of numbers for each level."""
        return np.hstack([part.reshape(len(part), part.shape[1] * part.shape[2]) for part in self])


@dataclass(frozen=True)
class TableLayout:
    """The d, p and m of a group's table."""

    width: int
    n_fixed: int
    n_inherited: int

    @property
    def _sizes(self) -> tuple[int, ...]:
        return 1, 1, self.width, self.n_fixed, self.n_inherited

    @property
    def names(self) -> list[str]:
        fields = zip(Lines._fields, self._sizes, strict=True)
        return [f"{name}_{i}" for name, size in fields for i in range(self.width * size)]

    def unpacked(self, table: Floats) -> Lines:
        places = zip(slices(self.width * size for size in self._sizes), self._sizes, strict=True)
        return Lines(*(table[:, at].reshape(len(table), self.width, size) for at, size in places))
