"""The options of a function in a formula, which must be constants."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from dask_crossed.errors import CrossedError
from dask_crossed.formula.parsing.syntax import Call, Literal, Node, Operation, bare

Scalar: TypeAlias = float | str | bool


def options(call: Call, names: Sequence[str], skip: int = 1) -> dict[str, Node]:
    """The arguments after the first `skip`, by name. They come in the order of `names`."""
    given = dict(zip(names, call.arguments[skip:], strict=False))
    unknown = [key for key, _ in call.keywords if key not in names or key in given]
    if unknown or not skip <= len(call.arguments) <= skip + len(names):
        takes = ", ".join([*["a column"] * skip, *(f"{name}=" for name in names)]) or "nothing"
        raise CrossedError(f"The arguments of {call} are not understood. It takes {takes}.")
    return given | dict(call.keywords)


def constants(node: Node) -> list[Scalar]:
    """The values of ``c(1, 2)``, ``[1, 2]``, ``(1, 2)`` or a lone constant."""
    if isinstance(node, Call) and node.function in ("c", "[", "(") and not node.keywords:
        return [constant(item) for item in node.arguments]
    return [constant(node)]


def constant(node: Node) -> Scalar:
    """The value of a number, a text or a truth value."""
    match bare(node):
        case Literal(value):
            return value
        case Operation("-", (Literal(float(value)),)):
            return -value
    raise CrossedError(f"{node} must be a constant: a number, TRUE, FALSE, or a text in quotes.")


def text(node: Node) -> str:
    """As `constant`, a text."""
    if not isinstance(value := constant(node), str):
        raise CrossedError(f"{node} must be a text in quotes.")
    return value


def truth(node: Node) -> bool:
    """As `constant`, a truth value."""
    if not isinstance(value := constant(node), bool):
        raise CrossedError(f"{node} must be TRUE or FALSE.")
    return value


def numbers(node: Node) -> list[float]:
    """As `constants`, all numbers."""
    values = constants(node)
    if not all(isinstance(value, float) and abs(value) < float("inf") for value in values):
        raise CrossedError(f"{node} must be made of finite numbers.")
    return list(map(float, values))


def whole_number(given: Mapping[str, Node], name: str, default: int, largest: int) -> int:
    """An option from 1 to `largest`."""
    value = constant(given[name]) if name in given else default
    if isinstance(value, str) or value not in range(1, largest + 1):
        raise CrossedError(f"{name} must be a whole number from 1 to {largest}, not {given[name]}.")
    return int(value)
