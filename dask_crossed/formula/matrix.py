"""Records as a model's matrices, given the formula and its state.

Records are first reduced to their variables' values, in which a factor takes one column. That is
the form in which they travel and wait; matrices are made of a few records at a time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa

from dask_crossed.arrays import Floats, slices
from dask_crossed.formula.expansion import Terms
from dask_crossed.formula.expressions import Scope, State, may_be_factor, transform_of
from dask_crossed.formula.factors import MAX_COLUMNS, Factor, too_many_columns
from dask_crossed.formula.state import term_name
from dask_crossed.formula.syntax import Node
from dask_crossed.formula.terms import Formula, Group

INTERCEPT = "Intercept"


class _Part(NamedTuple):
    """One variable's columns in a term: where its values are, and a factor's line for each code."""

    names: Sequence[str]
    at: slice
    lines: Floats | None

    def __call__(self, values: Floats) -> Floats:
        if self.lines is None:
            return values[:, self.at]
        return self.lines.take(values[:, self.at.start].astype(np.intp), axis=0)


@dataclass(frozen=True)
class Columns:
    """The columns of some terms.

    Attributes
    ----------
    terms
        The term that each column belongs to.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    products: tuple[tuple[_Part, ...], ...]

    def fill(self, out: Floats, values: Floats) -> Floats:
        """Write the matrix to the first columns of `out`."""
        start = 0
        for parts in self.products:
            block = parts[0](values) if parts else np.ones((1, 1))
            for part in parts[1:]:  # the first variable changes fastest, as in R
                width = block.shape[1] * len(part.names)
                block = (part(values)[:, :, None] * block[:, None, :]).reshape(len(values), width)
            out[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return out

    def __call__(self, values: Floats) -> Floats:
        return self.fill(np.empty((len(values), len(self.names))), values)


class Matrices:
    """A formula with its state. One that makes too many columns is refused here.

    Attributes
    ----------
    fixed, random
        The fixed columns; and for each group, the columns of each of its terms.
    """

    def __init__(self, formula: Formula, state: State) -> None:
        self.formula, self.state = formula, state
        self.fixed = self._columns(formula.fixed)
        self.random = [list(map(self._columns, group.terms)) for group in formula.groups]

    @property
    def width(self) -> int:
        """How many values a record's variables take."""
        return max((at.stop for at in self._places.values()), default=0)

    def values(
        self, scope: Scope, spare: int = 0, with_groups: Sequence[Group] | None = None
    ) -> Floats:
        """The records' variables, followed by `spare` columns for the caller."""
        out = np.zeros((scope.size, self.width + spare))
        for node in self.formula.variables(with_groups):
            if levels := self._levels(node):
                factor = Factor.of(node, term_name(node))
                out[:, self._places[node].start] = factor.codes(scope.levels(node), levels)
            else:
                out[:, self._places[node]] = scope.numbers(node)
        return out

    def scope(self, columns: Mapping[str, pa.Array], size: int) -> Scope:
        return Scope(columns, size, self.state)

    def response(self, scope: Scope) -> Floats:
        return scope.numbers(self.formula.response)[:, 0]

    def offset(self, scope: Scope) -> Floats | float:
        return sum((scope.numbers(node)[:, 0] for node in self.formula.offsets), 0.0)

    def _levels(self, node: Node) -> list[str] | None:
        return self.state.get(str(node)) if may_be_factor(node) else None

    @cached_property
    def _places(self) -> dict[Node, slice]:
        variables = self.formula.variables()
        widths = (transform.width if transform else 1 for transform in map(transform_of, variables))
        return dict(zip(variables, slices(widths), strict=True))

    def _columns(self, terms: Terms) -> Columns:
        levels = list(map(self._levels, terms.variables))
        places = [self._places[node] for node in terms.variables]
        full = [len(x) if x else at.stop - at.start for x, at in zip(levels, places, strict=True)]
        # A term brings in the span of all its margins, so this refuses nothing that would fit.
        if any(math.prod(full[i] for i in some) > MAX_COLUMNS for some in terms.products):
            raise too_many_columns("One of the formula's interactions")
        structure = _structure(terms.products, tuple(map(bool, levels)))
        sizes = (math.prod(full[i] - less for i, less in block.variables) for block in structure)
        if sum(sizes) > MAX_COLUMNS:
            raise too_many_columns("The formula's terms")
        names, owners, products = [], [], []
        for term, variables in structure:
            parts = tuple(self._part(terms.variables[i], reduced) for i, reduced in variables)
            choices = product(*(part.names for part in reversed(parts)))
            made = [":".join(reversed(choice)) or INTERCEPT for choice in choices]
            owner = ":".join(term_name(terms.variables[i]) for i in term) or INTERCEPT
            names += made
            owners += [owner] * len(made)
            products.append(parts)
        return Columns(tuple(names), tuple(owners), tuple(products))

    def _part(self, node: Node, reduced: bool) -> _Part:
        name, at = term_name(node), self._places[node]
        if levels := self._levels(node):
            names, lines = Factor.of(node, name).coding(levels, reduced)
            return _Part(names, at, lines)
        width = at.stop - at.start
        return _Part([f"{name}[{k + 1}]" for k in range(width)] if width > 1 else [name], at, None)


class _Block(NamedTuple):
    """Some of a term's columns: their variables, and whether each loses its first level."""

    term: tuple[int, ...]
    variables: list[tuple[int, bool]]


@lru_cache(64)
def _structure(products: tuple[tuple[int, ...], ...], is_factor: tuple[bool, ...]) -> list[_Block]:
    """Formulaic's rank rules, which need only to know which variables are factors."""
    columns = (pd.Categorical([0, 1]) if kind else [0.0, 1.0] for kind in is_factor)
    example = pd.DataFrame({f"v{i}": column for i, column in enumerate(columns)}, index=range(2))
    terms = [":".join(f"v{i}" for i in some) or "1" for some in products]
    made = formulaic.Formula(" + ".join(["0", *terms])).get_model_matrix(example, context={})
    return [
        _Block(
            tuple(int(f.expr[1:]) for f in entry.term.factors if f.expr != "1"),
            [(int(f.factor.expr[1:]), f.reduced) for f in scoped.factors],
        )
        for entry in made.model_spec.structure
        for scoped in entry.scoped_terms
    ]
