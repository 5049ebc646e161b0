"""How many records a row stands for, in a generalised model: its weight, or its trials.

A linear model's weight says how precise a record is, so there every row is one record.
"""

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.columns.responses import Response
from dask_crossed.formula.parsing.syntax import Name


def count_columns(response: Response, weights: str | None) -> dict[str, bool]:
    """The columns that give the counts, as `Formula.columns` lists them. There may be none."""
    if weights:
        return {weights: True}
    return dict(response.columns()) if response.parts[1:] else {}


def record_counts(response: Response, scope: Scope, weights: Floats | None) -> Floats | None:
    """None if every row is one record."""
    if weights is None and response.parts[1:]:
        return np.asarray(np.sum(list(map(scope.column, response.parts)), axis=0))
    return weights


def new_counts(response: Response, scope: Scope, weights: str | None) -> Floats:
    """Those of rows that no fit has checked, with their `count_columns` in the scope."""
    counts = record_counts(response, scope, scope.column(Name(weights)) if weights else None)
    if counts is None:
        return np.ones(scope.size)
    if (least := counts.min(initial=0)) < 0:
        raise CrossedError(
            f"A row has {least:g} as its {'weight' if weights else 'trials'}, which says how many "
            "records it stands for. Correct it, or leave the row out."
        )
    return counts
