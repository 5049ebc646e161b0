"""Records as a model's matrices, given the formula and its state.

Records are first reduced to their variables' values, in which a factor takes one column. That is
the form in which they travel and wait; matrices are made of a few records at a time.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, slices
from dask_crossed.formula.columns.expressions import Scope, State, may_be_factor, width_of
from dask_crossed.formula.columns.factors import MAX_COLUMNS, Factor, too_many_columns
from dask_crossed.formula.expansion import Terms
from dask_crossed.formula.margins import Block, complete_blocks, full_rank_blocks, margins, r_blocks
from dask_crossed.formula.parsing.syntax import Node
from dask_crossed.formula.state import CATEGORIES, term_name
from dask_crossed.formula.terms import Formula, Group

INTERCEPT = "Intercept"
# Factoring pays from so many columns up, if it leaves no more than this share of them.
_FEWEST_FACTORED, _MOST_LEFT = 24, 0.6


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
    products
        The parts of each block of columns, which has every product of one column of each part.
    """

    names: tuple[str, ...]
    terms: tuple[str, ...]
    products: tuple[tuple[_Part, ...], ...]

    def blocks(self) -> list[tuple[tuple[_Part, ...], slice]]:
        """Each of the `products`, and where its columns are."""
        return list(zip(self.products, slices(map(_width, self.products)), strict=True))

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

    def factoring(self) -> "Factoring | None":
        """By the factor with the most levels, if that leaves far fewer columns."""
        factors = [part for parts in self.products for part in parts if part.lines is not None]
        if len(self.names) < _FEWEST_FACTORED or not factors:
            return None
        widest = max(factors, key=lambda part: len(part.names))
        local, shared, by_level, rows = [], [], [], []
        identity = np.eye(len(self.names))
        for parts, columns in self.blocks():
            k = next((k for k, part in enumerate(parts) if part.at == widest.at), None)
            if k is None:
                shared.append(parts)
                rows.append(identity[columns])
                continue
            before, after = np.eye(_width(parts[:k])), np.eye(_width(parts[k + 1 :]))
            blocks = np.einsum("aA,cf,bB->cabAfB", after, np.asarray(parts[k].lines), before)
            local.append((*parts[:k], *parts[k + 1 :]))
            by_level.append(np.zeros((len(blocks), len(before) * len(after), len(self.names))))
            by_level[-1][:, :, columns] = blocks.reshape(*by_level[-1].shape[:2], -1)
        width = sum(map(_width, [*local, *shared]))
        if width > len(self.names) * _MOST_LEFT:
            return None
        narrow = Columns(("",) * width, ("",) * width, (*local, *shared))
        return Factoring(
            narrow, widest.at.start, np.hstack(by_level), np.vstack([identity[:0], *rows])
        )


class Factoring(NamedTuple):
    """Some columns, as a linear function of fewer *narrow* ones that depends on a factor's level.

    Attributes
    ----------
    narrow
        First those that the factor multiplies, and then those that it does not.
    place
        Which of a record's values is the factor's level.
    by_level, shared
        What each of the first adds to the columns, (levels, narrow, columns); and each of the rest.
    """

    narrow: Columns
    place: int
    by_level: Floats
    shared: Floats


def _width(parts: Sequence[_Part]) -> int:
    return math.prod(len(part.names) for part in parts)


class Matrices:
    """A formula with its state. One that makes too many columns is refused here.

    Attributes
    ----------
    fixed, random
        The fixed columns; and for each group, the columns of each of its terms.
    """

    _scope_type = Scope  # overridden in `saved`

    def __init__(self, formula: Formula, state: State) -> None:
        self.formula, self.state = formula, state
        self.fixed = self._columns(formula.fixed)
        self.random = [
            list(map(self._columns, self._distinct_terms(group.terms))) for group in formula.groups
        ]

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
            if levels := self.levels(node):
                factor = Factor.of(node, term_name(node))
                out[:, self._places[node].start] = factor.codes(scope.levels(node), levels)
            else:
                out[:, self._places[node]] = scope.numbers(node)
        return out

    def scope(self, columns: Mapping[str, pa.Array], size: int) -> Scope:
        return self._scope_type(columns, size, self.state)

    @property
    def categories(self) -> list[str]:
        """The response's, in order; none if it is numbers."""
        return list(self.state.get(CATEGORIES, ()))

    def response(self, scope: Scope) -> Floats:
        """(records, 1), or (records, 2) for successes and failures. A category is its position."""
        response = self.formula.response
        if categories := self.categories:
            factor = Factor.of(response.node, str(response))
            return factor.codes(scope.levels(response.node), categories)[:, None]
        columns = [scope.column(part)[:, None] for part in response.parts]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    def offset(self, scope: Scope) -> Floats | float:
        return sum(map(scope.column, self.formula.offsets), 0.0)

    def place(self, node: Node) -> slice:
        """Where a variable is among the `values`."""
        return self._places[node]

    def levels(self, node: Node) -> list[str] | None:
        """A factor's, with the baseline first; None for a number."""
        return self.state.get(str(node)) if may_be_factor(node) else None

    @cached_property
    def _places(self) -> dict[Node, slice]:
        variables = self.formula.variables()
        return dict(zip(variables, slices(map(self._width, variables)), strict=True))

    def _width(self, node: Node) -> int:
        """A method so that `saved` can override it."""
        return width_of(node, self.state)

    def _distinct_terms(self, terms: Sequence[Terms]) -> Sequence[Terms]:
        """A group's terms, without any that is a margin of another.

        ``(f || g)`` is ``(1 | g) + (0 + f | g)``. The second term's covariance matrix is free, so
        it can take up any variance of the first, and the likelihood is the same without that one.
        """
        lone = {term: set(term.variables) for term in terms if len(term.products) == 1}

        def is_margin(own: set[Node]) -> bool:
            return any(
                own < other and all(map(self.levels, other - own)) for other in lone.values()
            )

        return [term for term in terms if not (term in lone and is_margin(lone[term]))]

    def _blocks(self, terms: Terms, is_factor: tuple[bool, ...]) -> list[Block]:
        """R's span. Where that has every margin, formulaic gives it with no redundant column."""
        as_in_r = r_blocks(terms.products, is_factor)
        if margins(as_in_r, is_factor) == margins(complete_blocks(terms.products), is_factor):
            return full_rank_blocks(terms.products, is_factor)
        return as_in_r

    def _columns(self, terms: Terms) -> Columns:
        levels = list(map(self.levels, terms.variables))
        places = [self._places[node] for node in terms.variables]
        full = [len(x) if x else at.stop - at.start for x, at in zip(levels, places, strict=True)]
        # A term brings in the span of all its margins, so this refuses nothing that would fit.
        if any(math.prod(full[i] for i in some) > MAX_COLUMNS for some in terms.products):
            raise too_many_columns("One of the formula's interactions")
        is_factor = tuple(map(bool, levels))
        # The span is counted first, since formulaic is slow with many factors.
        spanned = margins(r_blocks(terms.products, is_factor), is_factor)
        if sum(math.prod(full[i] - is_factor[i] for i in some) for some in spanned) > MAX_COLUMNS:
            raise too_many_columns("The formula's terms")
        structure = self._blocks(terms, is_factor)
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
        if levels := self.levels(node):
            names, lines = Factor.of(node, name).coding(levels, reduced)
            return _Part(names, at, lines)
        width = at.stop - at.start
        return _Part([f"{name}[{k + 1}]" for k in range(width)] if width > 1 else [name], at, None)
