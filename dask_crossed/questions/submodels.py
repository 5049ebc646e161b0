"""Whether one formula is a special case of another, and what the larger adds.

Names cannot tell that x is within poly(x, 2), so both formulas are evaluated on made-up records.
That one column of the data was made from another is more than the formulas can show.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
from scipy import linalg

from dask_crossed.arrays import Floats, Mask
from dask_crossed.errors import CrossedError
from dask_crossed.formula.matrix import Columns
from dask_crossed.questions.grid import Variables
from dask_crossed.questions.regression import Regression

# The share of a column's length that may lie outside a span through rounding.
_ROUNDING = 1e-7


class Submodel:
    """A smaller model beside a larger one. If no records can be made up, columns go by name."""

    def __init__(self, smaller: Regression, larger: Regression) -> None:
        self._fits, self._small, self._large = (smaller, larger), smaller.matrices, larger.matrices
        self._size = 200 + 8 * max(len(fit.matrices.fixed.names) for fit in self._fits)
        self._columns = _made_up(self._fits, self._size)
        self._values: list[Floats] = []
        needed = {*self._small.formula.columns(False), *self._large.formula.columns(False)}
        # It fails where log(a - b) meets a pair that the data never had.
        with suppress(CrossedError):
            if needed <= set(self._columns):
                both = [(m, m.scope(self._columns, self._size)) for m in (self._small, self._large)]
                own, other = (np.zeros(self._size) + m.offset(scope) for m, scope in both)
                self._values, self._offset = [m.values(scope) for m, scope in both], own - other

    def lacking(self) -> Iterator[str]:
        """The parts of the smaller model that the larger one lacks."""
        small, large = self._small, self._large
        own, other = self._evaluated(small.fixed, large.fixed)
        yield from dict.fromkeys(np.array(small.fixed.terms)[_are_outside(own, other)].tolist())
        if self._values:
            yield from ["the offset"] * int(_are_outside(self._offset[:, None], other)[0])
        elif set(small.formula.offsets) != set(large.formula.offsets):
            yield "the offset"
        for group, terms in zip(small.formula.groups, small.random, strict=True):
            for term in terms:
                if not any(self._covers(term, {label.name for label in group.labels})):
                    yield f"({' + '.join(dict.fromkeys(term.terms))} | {group.name})"

    def constraints(self) -> Floats:
        """Orthonormal lines on the larger model's ξ, which are 0 if the smaller one holds."""
        smaller, larger = self._fits
        own, other = self._evaluated(self._small.fixed, self._large.fixed)
        within = _coordinates(own[:, smaller.whole.kept], other[:, larger.whole.kept])
        directions = np.linalg.solve(larger.whole.root, within)
        lengths = np.maximum(np.linalg.norm(directions, axis=0), 1e-300)
        if not own.size:
            return np.eye(len(within))
        return np.asarray(linalg.null_space((directions / lengths).T).T)

    def _covers(self, term: Columns, labels: set[str]) -> Iterator[bool]:
        """For each random term that might. (f | g) covers (1 | g:f), by a column for each level."""
        for group, others in zip(self._large.formula.groups, self._large.random, strict=True):
            theirs = {label.name for label in group.labels}
            extra = labels - theirs
            if theirs <= labels and extra <= set(self._columns if self._values else ()):
                for other in others:
                    own, span = self._evaluated(term, other)
                    for name in extra:
                        codes = self._columns[name].dictionary_encode().indices.to_numpy()
                        own = np.hstack([own * (codes == c)[:, None] for c in np.unique(codes)])
                    yield not _are_outside(own, span).any()

    def _evaluated(self, own: Columns, other: Columns) -> tuple[Floats, Floats]:
        if self._values:
            return own(self._values[0]), other(self._values[1])
        names = [frozenset(name.split(":")) for name in (*own.names, *other.names)]
        units = np.equal.outer(np.array(names), np.array(names)).astype(float)
        return units[:, : len(own.names)], units[:, len(own.names) :]


def _coordinates(columns: Floats, span: Floats) -> Floats:
    sizes = np.maximum(np.linalg.norm(span, axis=0), 1e-300)
    return np.asarray(np.linalg.lstsq(span / sizes, columns)[0] / sizes[:, None])


def _are_outside(columns: Floats, span: Floats) -> Mask:
    left = columns - span @ _coordinates(columns, span)
    return np.asarray(np.linalg.norm(left, axis=0) > _ROUNDING * np.linalg.norm(columns, axis=0))


def _made_up(fits: Sequence[Regression], size: int) -> dict[str, pa.Array]:
    """Those columns whose range or levels some model knows."""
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
    return columns
