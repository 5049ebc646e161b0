"""Whether one formula is a special case of another.

Names cannot tell that x is within poly(x, 2), so both formulas are evaluated on made-up records.
That one column of the data was made from another is more than the formulas can show.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.matrix import Columns
from dask_crossed.questions.grid import Variables
from dask_crossed.questions.regression import Regression

# The share of a column's length that may lie outside a span through rounding.
_ROUNDING = 1e-7


def not_nested(smaller: Regression, larger: Regression) -> Iterator[str]:
    """The parts of the smaller model that the larger one lacks."""
    small, large = smaller.matrices, larger.matrices
    records = _made_up(smaller, larger)

    def outside(own: Columns, other: Columns, with_offsets: bool = False) -> list[str]:
        if records is None:
            lacking = [not _is_named(term, other) for term in own.terms]
            lacking += [set(small.formula.offsets) != set(large.formula.offsets)] * with_offsets
        else:
            (values, offsets), (other_values, other_offsets) = records
            columns = np.column_stack([own(values), *[offsets - other_offsets] * with_offsets])
            lacking = _are_outside(columns, other(other_values))
        names = [*own.terms, *["the offset"] * with_offsets]
        return list(
            dict.fromkeys(name for name, lacks in zip(names, lacking, strict=True) if lacks)
        )

    yield from outside(small.fixed, large.fixed, with_offsets=True)
    groups = zip(large.formula.groups, large.random, strict=True)
    others = {frozenset(group.labels): terms for group, terms in groups}
    for group, terms in zip(small.formula.groups, small.random, strict=True):
        for term in terms:
            if all(outside(term, other) for other in others.get(frozenset(group.labels), ())):
                yield f"({' + '.join(dict.fromkeys(term.terms))} | {group.name})"


def _is_named(term: str, columns: Columns) -> bool:
    return any(set(term.split(":")) == set(other.split(":")) for other in columns.terms)


def _are_outside(columns: Floats, span: Floats) -> list[bool]:
    span = span / np.maximum(np.linalg.norm(span, axis=0), 1e-300)
    left = columns - span @ np.linalg.lstsq(span, columns)[0]
    return list(np.linalg.norm(left, axis=0) > _ROUNDING * np.linalg.norm(columns, axis=0))


def _made_up(*fits: Regression) -> list[tuple[Floats, Floats]] | None:
    """Each model's values and offsets, on the same records. None if some column's are not known."""
    size = 200 + 8 * max(len(fit.matrices.fixed.names) for fit in fits)
    rng, columns = np.random.default_rng(0), dict[str, pa.Array]()
    every = list(map(Variables, fits))
    for variables in every:
        for name, found in variables.covariates.items():
            if found.ends:
                within = rng.uniform(found.ends[0], found.ends[1], size)
                some = rng.choice(found.pair, size) if found.pair else within
                columns[name] = found.column(some.tolist())
    for variables in every:  # a number that either model takes as a factor has only its levels
        for name, levels in variables.levels.items():
            columns[name] = variables.typed(name, levels).take(rng.integers(len(levels), size=size))
    if any(name not in columns for fit in fits for name in fit.matrices.formula.columns(False)):
        return None
    scopes = [(fit.matrices, fit.matrices.scope(columns, size)) for fit in fits]
    try:
        return [(m.values(scope), np.zeros(size) + m.offset(scope)) for m, scope in scopes]
    except CrossedError:  # as where log(a - b) meets a pair that the data never had
        return None
