"""New records as a formula reads them: the columns that it wants, and their values."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dask_crossed.arrays import Floats, Mask
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.terms import Group
from dask_crossed.levels.kernels.probing import NEW
from dask_crossed.records.inputs import label_column, variable_columns
from dask_crossed.scoring.records import Located
from dask_crossed.sources.columns import Column, Wanted


def wanted_columns(
    matrices: Matrices, used: Sequence[int], variables: dict[str, bool]
) -> list[Column]:
    """The labels of the groups in use, and then the variables."""
    formula, state = matrices.formula, matrices.state
    labels = (label_column(label, state) for k in used for label in formula.groups[k].labels)
    return [*labels, *variable_columns(variables, formula, state)]


class Complete(NamedTuple):
    """The records that lack no column: which they are, their variables' values, and the offset."""

    mask: Mask
    scope: Scope
    values: Floats
    offset: Floats | float

    @classmethod
    def of(
        cls, matrices: Matrices, found: Located, wanted: Wanted, groups: Sequence[Group]
    ) -> Self:
        """With the variables of the fixed terms, and of these groups' slopes."""
        columns, mask = found.records.variables(wanted), ~found.lacks_label()
        for column in columns.values():
            mask &= column.is_valid().to_numpy(zero_copy_only=False)
        if (size := int(mask.sum())) < len(mask):
            columns = {name: column.filter(mask) for name, column in columns.items()}
        scope = matrices.scope(columns, size)
        if not size:  # without records, the columns' types mean nothing
            return cls(mask, scope, np.empty((0, matrices.width)), 0.0)
        return cls(mask, scope, matrices.values(scope, with_groups=groups), matrices.offset(scope))

    def entries(self, found: Located, k: int) -> tuple[Floats, Mask]:
        """Each one's entry in group k's table, 0 if its level is new; and whether it is."""
        codes, table = found.codes[k][self.mask], found.tables[k]
        entries = (
            table.take(codes, 0, mode="clip")
            if len(table)
            else np.empty((len(codes), table.shape[1]))
        )
        entries[codes == NEW] = 0
        return entries, codes == NEW

    def with_gaps(self, figures: Floats) -> Floats:
        """NaN for the other records."""
        out = np.full(len(self.mask), np.nan)
        out[self.mask] = figures
        return out
