"""The reference grid: the made-up records over which adjusted means are averaged.

It has an axis for each factor, with all its levels, and one for each number, with its mean. A
reading of a time, such as ``hour(ts)``, counts as a column of its own. The whole grid may be vast,
so each term is averaged over just the axes that it depends on. For the means of `a` in
``y ~ a * b + log(x) + c``, the term a:b *needs* the axes a and b. It is evaluated on all the points
that those *span*, and then averaged over b. log(x) needs only the axis x, which has one value.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, some_of
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.columns.factors import Factor, level_name
from dask_crossed.formula.columns.uses import columns_used
from dask_crossed.formula.matrix import Columns
from dask_crossed.formula.parsing.syntax import Call, Name, Node
from dask_crossed.formula.state import term_name
from dask_crossed.questions.regression import Regression
from dask_crossed.records.covariates import column_read, leaves, readings
from dask_crossed.sources.batches import to_covariates

_MOST_POINTS = 100_000
# A curve is drawn through so many values of a number.
_CURVE_POINTS = 41


class _ScopeWithReadings(Scope):
    """A reading that is among the columns is taken from there."""

    def levels(self, node: Node) -> pa.Array:
        is_held = column_read(node) and str(node) in self.columns
        return self.columns[str(node)] if is_held else super().levels(node)


class Variables:
    """A model's variables, by the names under which users ask for them.

    Attributes
    ----------
    levels
        Those of each factor: under its column's name, or if it is calculated under its own text.
    conversions
        For a column of text, the reading that makes times of it.
    """

    def __init__(self, regression: Regression) -> None:
        self.matrices = matrices = regression.matrices
        saved = regression.columns
        self.covariates = {c.name: c for c in saved.covariates} if saved else {}
        self.levels: dict[str, list[str]] = {}
        self.readings = readings(matrices.formula)
        self.conversions = {
            text: name
            for name, node in self.readings.items()
            if (text := column_read(node)) and text not in self.covariates
            if any(node == Call(function, (Name(text),)) for function in ("as.Date", "as.POSIXct"))
        }
        self._spellings = {_squeezed(name): name for name in self.readings}
        for node in matrices.formula.variables():
            if levels := matrices.levels(node):
                column = Factor.of(node, "").column
                name = term_name(column if column in leaves(column) else node)
                self.levels.setdefault(name, levels)
                self._spellings[_squeezed(term_name(node))] = name
        fixed = [*matrices.formula.fixed.variables, *matrices.formula.offsets]
        self.fixed = list(dict.fromkeys(name for node in fixed for name in self.names(node)))

    def names(self, node: Node) -> list[str]:
        """A variable's columns and readings, and its own name if it is a calculated factor."""
        own = [term_name(node)] if term_name(node) in self.levels else []
        read = (str(leaf) for leaf in leaves(node) if column_read(leaf))
        return list(dict.fromkeys([*columns_of(node), *read, *own]))

    def find(self, given: object, among: Sequence[str]) -> str:
        """A variable's name, from that or from the text of its term."""
        name = given if given in among else self._spellings.get(_squeezed(str(given)))
        if name not in among:
            raise CrossedError(
                f"{given!r} is not among the model's fixed variables, which are "
                f"{some_of(self.fixed) or 'none'}. For a group's levels, use effects."
            )
        return str(name)

    def across_range(self, given: str, at: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
        """`at`, with values across a number's range if it has none for it."""
        name = self.find(given, self.fixed)
        found = None if name in self.levels else self.covariates.get(name)
        if not (found and found.ends and isinstance(at, Mapping | None)) or found.pair:
            return at
        if any(_squeezed(str(key)) == _squeezed(name) for key in at or ()):
            return at
        values = found.column(np.linspace(found.ends[0], found.ends[1], _CURVE_POINTS).tolist())
        return {**(at or {}), name: values.to_pylist()}

    def typed(self, name: str, levels: Sequence[str]) -> pa.Array:
        """Some levels as values that any term of their column can read."""
        every = self.levels[name]
        if set(every) == {"False", "True"}:
            return pa.array([level == "True" for level in levels])
        with suppress(ValueError):
            if all(level_name(float(level)) == level for level in every):
                return pa.array(pd.to_numeric(list(levels)))
        return pa.array(levels)


class Grid:
    """The axes, of which the `shown` ones make the cells; the first of those changes fastest."""

    def __init__(
        self, regression: Regression, shown: Sequence[str], at: Mapping[str, Any] | None
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise CrossedError(f"at must be a dict such as {{'age': [20, 40]}}, not {at!r}.")
        self._regression, self._matrices = regression, regression.matrices
        self._variables = variables = Variables(regression)
        self.shown = [variables.find(name, variables.fixed) for name in shown]
        if len(set(self.shown)) < len(shown):
            raise CrossedError(f"{list(shown)} names a variable twice. Give each once.")
        known = [*variables.levels, *variables.readings, *self._matrices.formula.columns(False)]
        given = {variables.find(name, known): values for name, values in (at or {}).items()}
        self._axes = {name: self._chosen(name, values) for name, values in given.items()}
        for name in self.shown:
            self._axis(name)
        self._asked = set(self._axes)
        self.shape = [len(self._axes[name]) for name in self.shown]
        self.cells = _points(self.shape)

    def labels(self, name: str) -> list[Any]:
        """An axis's values, as users know them."""
        values, variables = self._axes[name], self._variables
        is_text = name in variables.levels and name not in variables.covariates
        if is_text and not pa.types.is_boolean(values.type):
            return list(map(level_name, values.to_pylist()))
        return list(values.to_pylist())

    def fixed(self) -> Floats:
        """Each cell's mean of all the fixed columns."""
        fixed = self._matrices.fixed
        lines = np.empty((len(self.cells), len(fixed.names)))
        for parts, at in fixed.blocks():
            block = Columns(fixed.names[at], fixed.terms[at], (parts,))
            lines[:, at] = self.mean([block], block)
        return lines

    def sets(self, columns: Sequence[int]) -> bool:
        """Whether each cell has one value, and no average, of these fixed columns' variables."""
        matrices = self._matrices
        blocks = matrices.fixed.blocks()
        holding = (parts for parts, at in blocks if any(at.start <= j < at.stop for j in columns))
        starts = {part.at.start for parts in holding for part in parts}
        nodes = (n for n in matrices.formula.fixed.variables if matrices.place(n).start in starts)
        names = {name for node in nodes for name in self._needs(node)}
        return all(name in self.shown or len(self._axis(name)) == 1 for name in names)

    def offsets(self) -> Floats:
        """Each cell's mean offset."""
        total = np.zeros(len(self.cells))
        for node in self._matrices.formula.offsets:
            scope, pick = self._spanned(self._inputs(node))
            total += pick(scope.column(node)[:, None])[:, 0]
        return total

    def mean(self, terms: Sequence[Columns], function: Callable[[Floats], Floats]) -> Floats:
        """Each cell's mean of a function of the values of these terms' variables."""
        matrices, saved = self._matrices, self._regression.columns
        starts = {part.at.start for term in terms for parts in term.products for part in parts}
        nodes = [n for n in matrices.formula.variables() if matrices.place(n).start in starts]
        needs = {node: self._needs(node) for node in nodes}
        scope, pick = self._spanned(name for names in needs.values() for name in names)
        values = np.zeros((scope.size, matrices.width))
        for node, names in needs.items():
            place, levels = matrices.place(node), matrices.levels(node)
            if levels:
                is_axis = names == [term_name(node)]
                column = scope.columns[names[0]] if is_axis else scope.levels(node)
                values[:, place.start] = Factor.of(node, term_name(node)).codes(column, levels)
            elif saved and not names:
                values[:, place] = saved.variable_means[place]
            else:
                values[:, place] = scope.numbers(node)
        return pick(function(values))

    def _needs(self, node: Node) -> list[str]:
        """The axes that decide a variable; none if it must be held at its own mean."""
        variables, inputs, name = self._variables, self._inputs(node), term_name(node)
        if name in variables.levels and inputs != [name]:
            # A calculated factor has its own axis, unless the grid settles its inputs anyway.
            matrices = self._matrices
            numbers = (n for n in matrices.formula.fixed.variables if not matrices.levels(n))
            held = {*variables.covariates, *variables.readings}
            settled = {*self._asked, *variables.levels}
            settled |= held.intersection(axis for n in numbers for axis in self._inputs(n))
            return inputs if name not in self._asked and settled.issuperset(inputs) else [name]
        known = {*self._asked, *variables.levels, *variables.covariates, *variables.readings}
        has_own_mean = self._regression.columns and known.isdisjoint(inputs)
        return [] if has_own_mean else inputs

    def _inputs(self, node: Node) -> list[str]:
        """A variable's columns and readings. A reading follows a column that is set or a factor."""
        variables, columns, inputs = self._variables, columns_of(node), []
        for leaf in leaves(node):
            name = term_name(leaf)
            if (column := column_read(leaf) or name) not in columns:
                continue  # an option, such as contr.sum
            if column in self._asked or column in variables.levels:
                inputs.append(name if name in self._asked else column)
            else:
                inputs.append(variables.conversions.get(name, name))
        return list(dict.fromkeys(inputs))

    def _spanned(self, names: Iterable[str]) -> tuple[Scope, Callable[[Floats], Floats]]:
        """Every point of these axes, and what turns figures for those into the cells' means."""
        axes = {name: self._axis(name) for name in names}
        order = sorted(axes, key=lambda name: name in self.shown)
        shape = [len(axes[name]) for name in order]
        points = _points(shape)
        columns = {name: axes[name].take(points[:, i]) for i, name in enumerate(order)}
        rows, count = np.zeros(len(self.cells), np.intp), 1
        for name in (name for name in order if name in self.shown):
            rows += count * self.cells[:, self.shown.index(name)]
            count *= len(axes[name])

        def pick(figures: Floats) -> Floats:
            return np.asarray(figures.reshape(count, -1, figures.shape[1]).mean(axis=1)[rows])

        if not self._variables.readings:
            return self._matrices.scope(columns, len(points)), pick
        conversions = self._variables.conversions.items()
        texts = {text: columns[name] for text, name in conversions if name in columns}
        return _ScopeWithReadings(texts | columns, len(points), self._matrices.state), pick

    def _axis(self, name: str) -> pa.Array:
        if name in self._axes:
            return self._axes[name]
        variables = self._variables
        if name in variables.levels:
            axis = variables.typed(name, variables.levels[name])
        elif found := variables.covariates.get(name):
            axis = found.column(found.pair if found.pair and name in self.shown else [found.mean])
        else:
            why = "has no" if self._regression.columns else "was saved without the"
            raise CrossedError(
                f"This model {why} mean of {name}. Say where to hold it, with at={{{name!r}: ...}}."
            )
        return self._axes.setdefault(name, axis)

    def _chosen(self, name: str, given: Any) -> pa.Array:
        variables = self._variables
        values = list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]
        if not values or any(pd.isna(value) is not False for value in values):
            raise CrossedError(f"at needs one or more values for {name}, and none that is missing.")
        if levels := variables.levels.get(name):
            names = list(map(level_name, values))
            if new := [level for level in names if level not in levels]:
                raise CrossedError(
                    f"at asks for the level {new[0]!r} of {name}, which the fit did not have. "
                    f"Choose from {some_of(levels)}."
                )
            return variables.typed(name, names)
        found, types = variables.covariates.get(name), pd.api.types
        has_numbers = any(types.is_integer(value) or types.is_float(value) for value in values)
        if found and not found.is_number and has_numbers:
            example = "pd.Timedelta(hours=1)" if "duration" in found.kind else "'2024-01-31'"
            raise CrossedError(
                f"at has a number for {name}, which held times in the fit, and nothing says in "
                f"which unit. Give a time, such as {example}."
            )
        try:
            if found and found.kind.startswith("timestamp"):
                if any(value in ("now", "today") for value in values):
                    raise ValueError("pandas would take the moment at which it runs")
                times = list(map(pd.Timestamp, values))
                if not found.zone and any(time.tz for time in times):
                    raise ValueError("the fit's times had no zone")
                values = [time if time.tz else time.tz_localize(found.zone) for time in times]
            values = [pd.Timedelta(x) if isinstance(x, np.timedelta64) else x for x in values]
            if not found and all(isinstance(value, str) for value in values):
                with suppress(ValueError):  # an older model does not know its columns' types
                    values = list(map(float, values))
            column = pa.array(values)
            return column.cast(found.arrow_type) if found else to_covariates(column, name)
        except (pa.ArrowException, ValueError, TypeError):
            raise CrossedError(
                f"at has {given!r} for {name}. Give values of that column's own type."
            ) from None


def columns_of(node: Node) -> list[str]:
    """The columns that a variable reads."""
    return list(dict(columns_used(node, False)))


def _points(shape: Sequence[int]) -> np.ndarray:
    """(points, axes), in which the first axis changes fastest."""
    if math.prod(shape) > _MOST_POINTS:
        raise CrossedError(
            f"That would take {math.prod(shape):,} combinations of values, and the limit is "
            f"{_MOST_POINTS:,}. Choose fewer with at=."
        )
    return np.array(list(product(*map(range, reversed(shape)))), np.intp)[:, ::-1]


def _squeezed(text: str) -> str:
    return "".join(text.split())
