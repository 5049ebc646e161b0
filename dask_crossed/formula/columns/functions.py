"""The operators and functions that take numbers and give numbers, record by record."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import reduce
from typing import Any

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.derived import DERIVED_FACTORS
from dask_crossed.formula.columns.factors import FACTOR_FUNCTIONS
from dask_crossed.formula.columns.transforms import TRANSFORMS
from dask_crossed.formula.parsing.arguments import options
from dask_crossed.formula.parsing.syntax import COMPARISONS, Call, Node, Operation, Sum, bare, walk
from dask_crossed.formula.times.functions import TIME_FUNCTIONS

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
OPERATORS: dict[str, Callable[..., Any]] = {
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
TESTS = (*COMPARISONS, *_LOGIC, "%in%")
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
# The functions whose value is in the unit of their arguments.
_KEEP_UNIT = (np.negative, np.positive, np.minimum, np.maximum, np.abs, np.floor, np.ceil)
_OTHER_CALLS = (
    *TRANSFORMS,
    *FACTOR_FUNCTIONS,
    *DERIVED_FACTORS,
    *TIME_FUNCTIONS,
    "dummy",
    "offset",
    "I",
)


def _logarithm(x: Floats, base: Floats) -> Floats:
    """Exact for the powers of 2 and of 10."""
    exact = np.where(base == 2, np.log2(x), np.log10(x))
    return np.where((base == 2) | (base == 10), exact, np.log(x) / np.log(base))


def _rounded(x: Floats, digits: Floats) -> Floats:
    """R's rule: the nearer of the two neighbours as floats, so that 0.15 gives 0.1."""
    scale = 10.0 ** np.floor(digits + 0.5)
    steps = np.floor(x * scale)
    down, up = steps / scale, np.ceil(x * scale) / scale
    return np.where((x - down < up - x) | ((x - down == up - x) & (steps % 2 == 0)), down, up)


# The functions that may have a second argument: its name, and what they are with it.
_WITH_OPTION = {"log": ("base", _logarithm), "round": ("digits", _rounded)}


def applied(function: Callable[..., Any], operands: Sequence[Floats]) -> Floats:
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


def hides_nan(node: Node) -> bool:
    """Whether a node tests a calculation that may be NaN, which NumPy takes for true or false."""
    function = _function(node)
    if function not in (*_ORDER, *_LOGIC.values(), np.where):
        return False
    tested = application(node)[1][: 1 if function is np.where else None]
    return any(_function(part) in _PARTIAL for operand in tested for part in walk(operand))


def has_steps(node: Node) -> bool:
    """Whether a node's own function jumps, as rounding does."""
    steps = (np.floor, np.ceil, np.round, np.sign, np.mod, np.floor_divide)
    return _function(node) in steps


def in_one_unit(node: Node) -> tuple[Node, ...]:
    """The operands that must be in one unit, which is then that of the node's value too."""
    match node:
        case Sum(_, operands):
            return operands
        case Call("I" | "mean" | "sd" | "center" | "round", arguments):
            return arguments[:1]
    if (function := _function(node)) is np.where:
        return application(node)[1][1:]
    return application(node)[1] if function in _KEEP_UNIT else ()


def _function(node: Node) -> Callable[..., Any] | None:
    """The NumPy function of an operator or a call, if it has one."""
    if isinstance(node, Call) and (name := _plain_name(node)) in _FUNCTIONS:
        return _FUNCTIONS[name][0]
    return OPERATORS.get(node.operator) if isinstance(node, Operation) else None


def _plain_name(call: Call) -> str:
    return call.function.removeprefix("np.").removeprefix("numpy.")


def application(node: Node) -> tuple[Callable[..., Any], tuple[Node, ...]]:
    """The function that a node applies to numbers, and its operands."""
    match node:
        case Sum(signs, operands):
            pairs = zip(signs, operands, strict=True)
            signed = (term if sign == "+" else Operation(sign, (term,)) for sign, term in pairs)
            return lambda *values: reduce(np.add, values), tuple(signed)
        case Operation(operator, operands) if operator in OPERATORS:
            return OPERATORS[operator], operands
        case Call(_, arguments, keywords):
            name = _plain_name(node)
            if name in _WITH_OPTION and len(arguments) + len(keywords) > 1:
                option, with_option = _WITH_OPTION[name]
                return with_option, (*arguments[:1], options(node, (option,))[option])
            if name in _FUNCTIONS:
                function, count = _FUNCTIONS[name]
                if keywords or len(arguments) != count:
                    raise CrossedError(f"In {node}, {name} must have {count} argument(s), unnamed.")
                return function, arguments
            known = [*_FUNCTIONS, *_OTHER_CALLS]
            if name not in (*known, "(", "["):
                near = get_close_matches(name, known, 1)
                raise CrossedError(
                    f"A formula cannot call {node.function}."
                    + (f" Did you mean {near[0]}?" if near else "")
                    + f" Compute that term as a column first, or use {', '.join(sorted(known))}."
                )
    raise CrossedError(f"{bare(node)} cannot be part of a calculation. Make it a term of its own.")
