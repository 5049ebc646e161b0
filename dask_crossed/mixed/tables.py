"""What a fitted model keeps for each level of a group."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dask_crossed.arrays import Floats, slices
from dask_crossed.levels.tables import LevelTable
from dask_crossed.mixed.estimators.estimates import Estimates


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


def layouts(estimates: Estimates) -> list[TableLayout]:
    """That of each group's table."""
    groups = estimates.groups
    p = len(estimates.coefficients.kept)
    return [
        TableLayout(len(group.effects), p, sum(len(groups[k].effects) for k in group.parents))
        for group in groups
    ]


def effect_columns(
    estimates: Estimates, k: int, std_errors: bool, table: LevelTable
) -> dict[str, NDArray[Any]]:
    """A group's effects on the given columns, one effect after the other."""
    group = estimates.groups[k]
    lines = layouts(estimates)[k].unpacked(table.values)
    columns = {
        "term": np.repeat(group.effects, len(table)),
        "effect": (group.whitener @ lines.effects[:, :, 0].T).ravel(),
    }
    errors = {"std_error": np.sqrt(lines.variances[:, :, 0].T).ravel()}
    return columns | errors if std_errors else columns
