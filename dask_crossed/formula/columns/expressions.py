"""The values of an expression on some records, given what was learnt from them all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats, decoded
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.derived import DERIVED_FACTORS, Cut, Dummy, Interaction
from dask_crossed.formula.columns.factors import FACTOR_FUNCTIONS, Coded, Factor, level_name
from dask_crossed.formula.columns.functions import (
    OPERATORS,
    TESTS,
    application,
    applied,
    in_one_unit,
)
from dask_crossed.formula.columns.transforms import Transform, transform_of
from dask_crossed.formula.columns.uses import columns_used, orders_times
from dask_crossed.formula.parsing.arguments import constants
from dask_crossed.formula.parsing.syntax import (
    COMPARISONS,
    Call,
    Literal,
    Name,
    Node,
    Operation,
    bare,
)
from dask_crossed.formula.times import kinds as times
from dask_crossed.formula.times.functions import TIME_FUNCTIONS, TimeFunction
from dask_crossed.formula.times.zones import SECONDS_A_DAY

# What was learnt from the records, by the text of each transform or term: JSON's values.
State: TypeAlias = Mapping[str, Any]
# The key in a state that says by which rules its formula is read. No term is spelt like it.
MEANINGS = "~"
# The key of the kind of each column that held times, if any did.
TIMES = "~ times"
# The key of the offsets from UTC in each column of text that was read as times of day.
OFFSETS = "~ offsets"

# The texts and numbers that R takes to equal a truth value.
_TRUTH_SPELLINGS = {True: {"TRUE", "1"}, False: {"FALSE", "0"}}


def width_of(node: Node, state: State) -> int:
    """How many columns of numbers a variable has."""
    if dummy := Dummy.of(node):
        return len(dummy.kept(state[str(node)]))
    transform = transform_of(node)
    return transform.width if transform else 1


def may_be_factor(node: Node) -> bool:
    """False if a term is numbers whatever the data."""
    match node:
        case Call("(" | "I", (inner,)):
            return may_be_factor(inner)
        case Call(function):
            return function in (*FACTOR_FUNCTIONS, *DERIVED_FACTORS)
        case Operation(operator):
            return operator in TESTS
    return isinstance(node, Name)


@dataclass(frozen=True)
class Scope:
    """Complete records by column, and the state of the transforms."""

    columns: Mapping[str, pa.Array]
    size: int
    state: State

    def numbers(self, node: Node) -> Floats:
        """A term's finite values: a line for each record."""
        with np.errstate(all="ignore"):
            if transform := transform_of(node):
                values = self._transformed(node, transform)
            elif dummy := Dummy.of(node):
                values = dummy(self.levels(dummy.factor.column), self.state[str(node)])
            else:
                values = self._vector(node)[:, None]
        return self._finite(node, values)

    def column(self, node: Node) -> Floats:
        """The finite values of a term that must be one column."""
        with np.errstate(all="ignore"):
            return self._finite(node, self._vector(node)[:, None])[:, 0]

    def levels(self, node: Node) -> pa.Array:
        """A term's values in their own type, which may be text."""
        match node:
            case Name(name):
                return self._as_fitted(name)
            case Literal(value):
                return pa.repeat(value, self.size)
            case Call("(" | "I", (inner,)):
                return self.levels(inner)
            case Call(function) if function in FACTOR_FUNCTIONS:
                return self.levels(Factor.of(node, "").column)
            case Call("cut", arguments):
                return Cut.of(node)(self.column(arguments[0]))
            case Call("interaction", arguments):
                return Interaction.of(node)(list(map(self.levels, arguments)))
        if function_of_time := TimeFunction.of(node):
            return self._of_time(function_of_time)
        values = self.column(node)
        return pa.array(values > 0 if may_be_factor(node) else values)

    def _as_fitted(self, name: str) -> pa.Array:
        """Times are brought to the fit's kind and zone. Numbers might be in any unit."""
        column, kind = self.columns[name], self.state.get(TIMES, {}).get(name)
        if kind and _is_numeric(column):
            raise CrossedError(
                f"Column {name!r} holds numbers here, but held times in the fit. Convert it to "
                "dates, timestamps or durations, as it was then."
            )
        # Text is no duration.
        if not kind or (kind == times.DURATION and not times.kind_of(column)):
            return column
        return times.converted(column, kind, f"Column {name!r}")

    def _of_time(self, function: TimeFunction) -> pa.Array:
        column, argument = self._times(function), bare(function.argument)
        if function.call.function == "as.POSIXct":
            fitted = self._fitted_offsets(argument)
            if function.tz or (fitted and None not in fitted):  # no clock is needed
                return replace(function, tz=function.tz or "UTC")(column)
        return function(self._by_fitted_clock(argument, column, function.format))

    def _fitted_offsets(self, node: Node) -> list[int | None]:
        return self.state.get(OFFSETS, {}).get(node.name, []) if isinstance(node, Name) else []

    def _by_fitted_clock(self, node: Node, column: pa.Array, format: str | None = None) -> pa.Array:
        """Where a column was fitted as text, its times as that text would show them."""
        fitted = self._fitted_offsets(node)
        return times.at_offsets(column, fitted, str(node), format) if fitted else column

    def _times(self, function: TimeFunction) -> pa.Array:
        """A function's argument. Text that has a format of its own is left to the function."""
        argument = bare(function.argument)
        if isinstance(argument, Name) and (function.format or function.origin):
            column = self.columns[argument.name]
            return self.levels(argument) if times.kind_of(column) else column
        return self.levels(argument)

    def _time_kind(self, node: Node) -> str | None:
        """The kind of time whose unit a node's value is in, if any. Overridden in `saved`."""
        match bare(node):
            case Name(name):
                kind = self.state.get(TIMES, {}).get(name) or times.kind_of(self.columns[name])
                return times.DATE if kind == times.MIDNIGHTS else kind
            case Call("as.Date" | "week"):
                return times.DATE
            case Call("as.POSIXct"):
                return times.TIMESTAMP
        return next(filter(None, map(self._time_kind, in_one_unit(bare(node)))), None)

    def _check_units(self, node: Node, operands: Sequence[Node]) -> None:
        kinds = set(map(self._time_kind, operands)) - {None}
        if times.DATE in kinds and len(kinds) > 1:
            raise CrossedError(
                f"{node} mixes dates, which count days, with times that count seconds. Convert "
                "one side's column, with as.Date or as.POSIXct."
            )

    def _compared_times(self, node: Node, operands: Sequence[Node]) -> list[Floats] | None:
        """The two sides of a test on one scale, if it is one of times with times or with text."""
        if not (any(map(self._time_kind, operands)) or orders_times(node)):
            return None
        sides = [
            pa.array([operand.value]) if isinstance(operand, Literal) else self.levels(operand)
            for operand in map(bare, operands)
        ]
        is_text = [not (_is_numeric(side) or times.kind_of(side)) for side in sides]
        pairs = list(zip(map(bare, operands), sides, strict=True))
        if any(is_text) and any(_is_numeric(x) and self._time_kind(part) for part, x in pairs):
            raise CrossedError(
                f"{node} compares a calculation with text. Put the text within as.Date() for days, "
                "or as.POSIXct() for seconds."
            )
        if any(map(_is_numeric, sides)) and not (orders_times(node) and any(is_text)):
            return None
        if any(is_text) and times.DURATION in map(times.kind_of, sides):
            return None
        if not all(map(times.has_zone, sides)):
            sides = [self._by_fitted_clock(*pair) for pair in pairs]
        return [np.broadcast_to(x, self.size) for x in times.comparable(sides, str(node))]

    def _finite(self, node: Node, values: Floats) -> Floats:
        if not np.isfinite(values).all():
            record = int(np.flatnonzero(~np.isfinite(values).all(axis=1))[0])
            names = [name for name in dict(columns_used(node, True)) if name in self.columns]
            where = ", ".join(f"{name} is {self.columns[name][record]}" for name in names)
            raise CrossedError(
                f"{node} is {'undefined' if may_be_factor(node) else 'not finite'}"
                f"{where and ' where '}{where}. Filter those records out, or change the term."
            )
        return values

    def _transformed(self, node: Node, transform: Transform) -> Floats:
        assert isinstance(node, Call)
        read = self._argument if transform.is_columnwise else self.column
        return transform(read(node.arguments[0]), self.state.get(str(node), []))

    def _argument(self, node: Node) -> Floats:
        """The columns that a columnwise transform takes. Overridden in `saved`."""
        return self.numbers(node) if transform_of(node) else self.column(node)[:, None]

    def _vector(self, node: Node) -> Floats:
        if width_of(node, self.state) > 1:
            raise CrossedError(f"{node} is several columns, so it must be a term of its own.")
        if transform := transform_of(node):
            return self._transformed(node, transform)[:, 0]
        match node:
            case Name(name):
                self._check_was_time(name)
                numbers = _floats(name, stored := self._as_fitted(name))
                is_stamp = times.kind_of(stored) == times.TIMESTAMP
                in_days = is_stamp and self._time_kind(node) == times.DATE
                return numbers / SECONDS_A_DAY if in_days else numbers
            case Call() if node.function in TIME_FUNCTIONS:
                return _floats("", self.levels(node))
            case Call("dummy"):
                return self.numbers(node)[:, 0]
            case Literal(value):
                return np.full(self.size, float(value))
            case Call("(" | "I", (inner,)):
                return self._vector(inner)
            case Operation(operator, operands) if operator in COMPARISONS and (
                both := self._compared_times(node, operands)
            ):
                return np.asarray(OPERATORS[operator](*both), float)
            case Operation("%in%", (column, values)):
                items = (Literal(value, "") for value in constants(values))
                pairs = [self._compared_times(node, (column, item)) for item in items]
                if pairs and all(pairs):
                    return np.asarray(np.any([np.equal(*x) for x in pairs if x], axis=0), float)
                found, listed = Coded.of(self.levels(column)), constants(values)
                self._check_truths(node, found.values.to_pylist(), listed)
                is_listed = np.isin(found.names(), list(map(level_name, listed)))
                return np.asarray(is_listed[found.positions], float)
            case Operation("==" | "!=" as operator, operands):
                self._check_units(node, operands)
                sides = [self.levels(operand) for operand in operands]
                if all(map(_is_numeric, sides)):
                    both = [_floats("", side) for side in sides]
                elif any(map(self._time_kind, operands)) and any(map(_is_numeric, sides)):
                    both = list(map(self._vector, operands))
                else:
                    coded = list(map(Coded.of, sides))
                    self._check_truths(node, *(side.values.to_pylist() for side in coded))
                    both = [np.array(side.names(), object)[side.positions] for side in coded]
                return np.asarray(OPERATORS[operator](*both), float)
        function, operands = application(node)
        is_comparison = isinstance(node, Operation) and node.operator in COMPARISONS
        self._check_units(node, operands if is_comparison else in_one_unit(node))
        return self._applied(function, list(map(self._vector, operands)))

    def _is_learnt(self) -> bool:
        """False during the first reading. Overridden in `saved`."""
        return MEANINGS in self.state

    def _check_was_time(self, name: str) -> None:
        """Nothing says in which unit a time should stand for the numbers that were fitted."""
        was_number = self._is_learnt() and name not in self.state.get(TIMES, ())
        if was_number and times.kind_of(self.columns[name]):
            raise _not_numbers(name, self.columns[name])

    def _applied(self, function: Callable[..., Any], operands: Sequence[Floats]) -> Floats:
        """A method so that `saved` can override it."""
        return applied(function, operands)

    def _check_truths(self, node: Node, *sides: Sequence[object]) -> None:
        """Values are matched by their spelling, so TRUE would miss both "TRUE" and 1."""
        for side, other in (sides, sides[::-1]):
            for truth in (value for value in side if isinstance(value, bool)):
                if missed := _TRUTH_SPELLINGS[truth].intersection(map(level_name, other)):
                    raise CrossedError(
                        f"{node} compares a truth value with {min(missed)!r}, which is of another "
                        "type. Use TRUE or FALSE, without quotes, for boolean columns only."
                    )


def _is_numeric(column: pa.Array) -> bool:
    """Whether a column holds numbers or truth values."""
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null
    return any(test(column.type) for test in tests)


def _not_numbers(name: str, column: pa.Array) -> CrossedError:
    return CrossedError(
        f"Column {name!r} has type {column.type}, where the formula needs numbers. Convert it, or "
        f"write factor({Name(name)}); for dates in text, as.Date({Name(name)})."
    )


def _floats(name: str, column: pa.Array) -> Floats:
    column = decoded(column)
    if times.kind_of(column):
        return times.to_numbers(column)
    if not _is_numeric(column):
        raise _not_numbers(name, column)
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
