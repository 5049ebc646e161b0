"""Which columns an expression uses and how, and its faults that show before any record is read."""

from collections.abc import Iterator

from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.derived import Cut, Dummy, Interaction
from dask_crossed.formula.columns.factors import FACTOR_FUNCTIONS, Factor
from dask_crossed.formula.columns.functions import application
from dask_crossed.formula.columns.transforms import TRANSFORMS, transform_of
from dask_crossed.formula.parsing.arguments import constants
from dask_crossed.formula.parsing.syntax import (
    COMPARISONS,
    Call,
    Literal,
    Name,
    Node,
    Operation,
    bare,
    children,
)
from dask_crossed.formula.times.functions import TimeFunction
from dask_crossed.formula.times.texts import looks_like_date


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
        case Call("cut", arguments) if not as_number:
            Cut.of(node)
            yield from columns_used(arguments[0], True)
        case Call("interaction", arguments) if not as_number:
            Interaction.of(node)
            yield from (use for part in arguments for use in columns_used(part, False))
        case Call(_, arguments) if TimeFunction.of(node) or Dummy.of(node):
            yield from columns_used(arguments[0], False)
        case Operation("%in%", (column, values)):
            constants(values)
            yield from columns_used(column, False)
        case Operation(operator, operands) if operator in ("==", "!=") or orders_times(node):
            for operand in operands:
                yield from columns_used(operand, False)
        case _:
            for operand in application(node)[1]:
                yield from columns_used(operand, True)


def time_columns(node: Node) -> Iterator[str]:
    """The columns that this node itself takes for times, even if they are text."""
    function = TimeFunction.of(node)
    operands = children(node) if orders_times(node) else [function.argument] if function else []
    return (operand.name for operand in map(bare, operands) if isinstance(operand, Name))


def orders_times(node: Node) -> bool:
    """Whether this is a test such as ``day >= '2024-02-01'``."""
    is_order = isinstance(node, Operation) and node.operator in ("<", "<=", ">", ">=")
    return is_order and any(map(_spells_time, children(node)))


def _spells_time(node: Node) -> bool:
    match bare(node):
        case Literal(str(value)):
            return looks_like_date(value)
        case Call("as.Date" | "as.POSIXct" | "week"):
            return True
    return False


def check_meaning(node: Node) -> None:
    """Refuse what could be calculated, but would not mean what it seems to."""
    match node:
        case Operation(operator, (Operation(inner), _)) if {operator, inner} <= set(COMPARISONS):
            raise CrossedError(f"{node} chains comparisons. Join them with &, as in 0 < x & x < 1.")
        case Call("I", (inner,)):
            factor = Factor.of(bare(inner), "")
            if factor != Factor("", factor.column):
                raise CrossedError(f"{node} would lose the factor's options. Write {inner} alone.")
