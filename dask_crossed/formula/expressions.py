"""The operators and functions that a term may use, and their values on some records."""

from collections.abc import Callable, Iterator, Mapping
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
from dask_crossed.formula.syntax import COMPARISONS, Call, Literal, Name, Node, Operation, Sum, bare
from dask_crossed.formula.transforms import TRANSFORMS, Transform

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


def transform_of(node: Node) -> Transform | None:
    """The transform that this node calls, if any."""
    if isinstance(node, Call) and node.function in TRANSFORMS:
        return TRANSFORMS[node.function](node)
    return None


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
        if not np.isfinite(values).all():
            record = int(np.flatnonzero(~np.isfinite(values).all(axis=1))[0])
            names = dict(columns_used(node, True))
            where = ", ".join(f"{name} is {self.columns[name][record]}" for name in names)
            raise CrossedError(
                f"{node} is not finite{where and ' where '}{where}. Filter those records out, or "
                "change the term."
            )
        return values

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
        values = self.numbers(node)[:, 0]
        return pa.array(values > 0 if may_be_factor(node) else values)

    def _transformed(self, node: Node, transform: Transform) -> Floats:
        assert isinstance(node, Call)
        return transform(self.numbers(node.arguments[0])[:, 0], self.state.get(str(node), []))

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
                listed = list(map(level_name, constants(values)))
                return np.isin(_spelt(self.levels(column)), listed).astype(float)
            case Operation("==" | "!=" as operator, operands):
                sides = [self.levels(operand) for operand in operands]
                by_value = all(map(_is_numeric, sides))
                both = [_floats("", side) if by_value else _spelt(side) for side in sides]
                return np.asarray(_OPERATORS[operator](*both), float)
        function, operands = _application(node)
        return np.asarray(function(*map(self._vector, operands)), float)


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


def _spelt(column: pa.Array) -> np.ndarray:
    coded = Coded.of(column)
    spelt: np.ndarray = np.array(coded.names(), object)[coded.positions]
    return spelt


def _application(node: Node) -> tuple[Callable[..., Any], tuple[Node, ...]]:
    """The function that a node applies to numbers, and its operands."""
    match node:
        case Sum(signs, operands):
            pairs = zip(signs, operands, strict=True)
            signed = (term if sign == "+" else Operation(sign, (term,)) for sign, term in pairs)
            return lambda *values: reduce(np.add, values), tuple(signed)
        case Operation(operator, operands) if operator in _OPERATORS:
            return _OPERATORS[operator], operands
        case Call(name, arguments, keywords):
            name = name.removeprefix("np.").removeprefix("numpy.")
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
