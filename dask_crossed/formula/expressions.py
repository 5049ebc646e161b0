"""The operators and functions that a term may use, and their values on some records."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.arguments import constants
from dask_crossed.formula.factors import FACTOR_FUNCTIONS, Coded, Factor, level_name
from dask_crossed.formula.syntax import (
    COMPARISONS,
    Call,
    Literal,
    Name,
    Node,
    Operation,
    Sum,
    bare,
    walk,
)
from dask_crossed.formula.transforms import TRANSFORMS, Transform, transform_of

# What was learnt from the records, by the text of each transform or term: JSON's values.
State: TypeAlias = Mapping[str, Any]

_PLAIN = "log log2 log10 log1p exp expm1 sqrt abs sign floor sin cos tan tanh"
# Each function, and how many arguments it takes.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in _PLAIN.split()},
    **dict.fromkeys(("ceil", "ceiling"), (np.ceil, 1)),
    **dict.fromkeys(("as.numeric", "float"), (np.asarray, 1)),
    **dict.fromkeys(("pmin", "minimum"), (np.minimum, 2)),
    **dict.fromkeys(("pmax", "maximum"), (np.maximum, 2)),
    **dict.fromkeys(("ifelse", "where"), (np.where, 3)),
    "square": (np.square, 1),
    "round": (np.round, 1),
    "power": (np.power, 2),
}
_LOGIC = {"&": np.logical_and, "|": np.logical_or, "!": np.logical_not}
_ORDER = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "**": np.power,
    "%%": np.mod,
    "%": np.mod,
    "%/%": np.floor_divide,
    "//": np.floor_divide,
    "-": np.negative,
    "+": np.positive,
    **dict(zip(COMPARISONS, _ORDER, strict=True)),
    **_LOGIC,
}
_TESTS = (*COMPARISONS, *_LOGIC, "%in%")
# What can make NaN of finite numbers.
_PARTIAL = (
    np.log,
    np.log2,
    np.log10,
    np.log1p,
    np.sqrt,
    np.power,
    np.divide,
    np.mod,
    np.floor_divide,
)
# The texts and numbers that R takes to equal a truth value.
_TRUTH_SPELLINGS = {True: {"TRUE", "1"}, False: {"FALSE", "0"}}


def columns_used(node: Node, as_number: bool) -> Iterator[tuple[str, bool]]:
    """Each column in an expression, and whether it must hold numbers. Refuses what is unknown."""
    match node:
        case Name(name):
            yield name, as_number
        case Literal(value):
            if as_number and isinstance(value, str):
                raise CrossedError(f"{node} is no number. A column's name goes in backticks.")
        case Call("(" | "I", (inner,), ()):
            yield from columns_used(inner, as_number)
        case Call(function) if function in FACTOR_FUNCTIONS and not as_number:
            yield from columns_used(Factor.of(node, str(node)).column, False)
        case Call(function, arguments) if function in TRANSFORMS:
            transform_of(node)  # which checks its options
            yield from columns_used(arguments[0], True)
        case Operation("%in%", (column, values)):
            constants(values)
            yield from columns_used(column, False)
        case Operation("==" | "!=", operands):
            for operand in operands:
                yield from columns_used(operand, False)
        case _:
            for operand in _application(node)[1]:
                yield from columns_used(operand, True)


def check_meaning(node: Node) -> None:
    """Refuse what could be calculated, but would not mean what it seems to."""
    match node:
        case Operation(operator, (Operation(inner), _)) if {operator, inner} <= set(COMPARISONS):
            raise CrossedError(f"{node} chains comparisons. Join them with &, as in 0 < x & x < 1.")
        case Call("I", (inner,)):
            factor = Factor.of(bare(inner), "")
            if factor != Factor("", factor.column):
                raise CrossedError(f"{node} would lose the factor's options. Write {inner} alone.")


def hides_nan(node: Node) -> bool:
    """Whether a node tests a calculation that may be NaN, which NumPy takes for true or false."""
    function = _function(node)
    if function not in (*_ORDER, *_LOGIC.values(), np.where):
        return False
    tested = _application(node)[1][: 1 if function is np.where else None]
    return any(_function(part) in _PARTIAL for operand in tested for part in walk(operand))


def may_be_factor(node: Node) -> bool:
    """False if a term is numbers whatever the data."""
    match node:
        case Call("(" | "I", (inner,)):
            return may_be_factor(inner)
        case Call(function):
            return function in FACTOR_FUNCTIONS
        case Operation(operator):
            return operator in _TESTS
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
                return self.columns[name]
            case Literal(value):
                return pa.repeat(value, self.size)
            case Call("(" | "I", (inner,)):
                return self.levels(inner)
            case Call(function) if function in FACTOR_FUNCTIONS:
                return self.levels(Factor.of(node, "").column)
        values = self.column(node)
        return pa.array(values > 0 if may_be_factor(node) else values)

    def _finite(self, node: Node, values: Floats) -> Floats:
        if not np.isfinite(values).all():
            record = int(np.flatnonzero(~np.isfinite(values).all(axis=1))[0])
            names = dict(columns_used(node, True))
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
        """The columns that a columnwise transform takes."""
        return self.numbers(node)

    def _vector(self, node: Node) -> Floats:
        if transform := transform_of(node):
            if transform.width > 1:
                raise CrossedError(f"{node} is several columns, so it must be a term of its own.")
            return self._transformed(node, transform)[:, 0]
        match node:
            case Name(name):
                return _floats(name, self.columns[name])
            case Literal(value):
                return np.full(self.size, float(value))
            case Call("(" | "I", (inner,)):
                return self._vector(inner)
            case Operation("%in%", (column, values)):
                found, listed = Coded.of(self.levels(column)), constants(values)
                self._check_truths(node, found.values.to_pylist(), listed)
                is_listed = np.isin(found.names(), list(map(level_name, listed)))
                return np.asarray(is_listed[found.positions], float)
            case Operation("==" | "!=" as operator, operands):
                sides = [self.levels(operand) for operand in operands]
                if all(map(_is_numeric, sides)):
                    both = [_floats("", side) for side in sides]
                else:
                    coded = list(map(Coded.of, sides))
                    self._check_truths(node, *(side.values.to_pylist() for side in coded))
                    both = [np.array(side.names(), object)[side.positions] for side in coded]
                return np.asarray(_OPERATORS[operator](*both), float)
        function, operands = _application(node)
        return self._applied(function, list(map(self._vector, operands)))

    def _applied(self, function: Callable[..., Any], operands: Sequence[Floats]) -> Floats:
        """As in R, a test of NaN is NaN, unless the other side of & or | settles it."""
        values = np.asarray(function(*operands), float)
        if function in (np.logical_and, np.logical_or):
            low, high = (function(*(np.nan_to_num(x, nan=a) for x in operands)) for a in (0, 1))
            values[low != high] = np.nan
        elif function is np.where:
            values[np.isnan(operands[0])] = np.nan
        elif function in (*_ORDER, np.logical_not):
            values[np.isnan(operands).any(axis=0)] = np.nan
        return values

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


def _floats(name: str, column: pa.Array) -> Floats:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if not _is_numeric(column):
        raise CrossedError(
            f"Column {name!r} has type {column.type}, where the formula needs numbers. Convert "
            f"it, or write factor({Name(name)})."
        )
    floats: Floats = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return floats


def _function(node: Node) -> Callable[..., Any] | None:
    """The NumPy function of an operator or a call, if it has one."""
    if isinstance(node, Call) and (name := _plain_name(node)) in _FUNCTIONS:
        return _FUNCTIONS[name][0]
    return _OPERATORS.get(node.operator) if isinstance(node, Operation) else None


def _plain_name(call: Call) -> str:
    return call.function.removeprefix("np.").removeprefix("numpy.")


def _application(node: Node) -> tuple[Callable[..., Any], tuple[Node, ...]]:
    """The function that a node applies to numbers, and its operands."""
    match node:
        case Sum(signs, operands):
            pairs = zip(signs, operands, strict=True)
            signed = (term if sign == "+" else Operation(sign, (term,)) for sign, term in pairs)
            return lambda *values: reduce(np.add, values), tuple(signed)
        case Operation(operator, operands) if operator in _OPERATORS:
            return _OPERATORS[operator], operands
        case Call(_, arguments, keywords):
            name = _plain_name(node)
            if name in _FUNCTIONS:
                function, count = _FUNCTIONS[name]
                if keywords or len(arguments) != count:
                    raise CrossedError(f"In {node}, {name} must have {count} argument(s), unnamed.")
                return function, arguments
            known = [*_FUNCTIONS, *TRANSFORMS, *FACTOR_FUNCTIONS, "offset", "I"]
            if name not in (*known, "(", "["):
                near = get_close_matches(name, known, 1)
                raise CrossedError(
                    f"A formula cannot call {node.function}."
                    + (f" Did you mean {near[0]}?" if near else "")
                    + f" Compute that term as a column first, or use {', '.join(sorted(known))}."
                )
    raise CrossedError(f"{bare(node)} cannot be part of a calculation. Make it a term of its own.")
