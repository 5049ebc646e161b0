"""A saved model's formula, and all that is kept of the meanings of release 0.2.0.

That release read some formulas otherwise than R does. A model that it fitted has estimates for
those columns, so it keeps them. Its state lacks the key `MEANINGS`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, first_line
from dask_crossed.formula.columns.expressions import MEANINGS, TIMES, Scope, State
from dask_crossed.formula.columns.factors import MAX_COLUMNS, Factor, too_many_columns
from dask_crossed.formula.columns.functions import hides_nan
from dask_crossed.formula.columns.responses import ResponseKind
from dask_crossed.formula.columns.transforms import transform_of
from dask_crossed.formula.columns.uses import columns_used
from dask_crossed.formula.expansion import MAX_POWER, Terms
from dask_crossed.formula.margins import Block, full_rank_blocks
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.parsing.arguments import whole_number
from dask_crossed.formula.parsing.syntax import Call, Literal, Name, Node, Operation, Sum
from dask_crossed.formula.state import CONSTANT_NAMES
from dask_crossed.formula.terms import Formula

# Release 0.2.0 refuses a model whose saved names are not those that it derives.
GUARD = "(not for release 0.2.0)"
# For a power, formulaic forms every ordered choice of terms before it drops the repeats.
_MOST_CHOICES = 100_000


def saved_matrices(
    text: str, state: State, kind: ResponseKind, has_fixed_groups: bool = False
) -> Matrices:
    """The columns that a saved model was fitted with."""
    if MEANINGS not in state:
        return _OldMatrices(text, state)
    return Matrices(
        Formula.parse(text, kind, state.get(CONSTANT_NAMES, ()), has_fixed_groups), state
    )


def saved_names(names: Sequence[str], matrices: Matrices) -> list[str]:
    """The coefficients' names, followed by `GUARD` if release 0.2.0 might misread the formula.

    A function or an option that it lacks needs no guard, since it refuses the formula itself.
    """
    if MEANINGS not in matrices.state:
        return list(names)
    if matrices.formula.constants or _calculates_with_times(matrices):
        return [*names, GUARD]
    try:
        old = _OldMatrices(matrices.formula.text, matrices.state)
    except CrossedError:
        return [*names, GUARD]
    is_safe = _outline(old) == _outline(matrices) and not any(map(hides_nan, old.formula.nodes()))
    return list(names) if is_safe else [*names, GUARD]


def _calculates_with_times(matrices: Matrices) -> bool:
    """Whether a column of times is used other than as in ``factor(date)``."""
    formula, times = matrices.formula, matrices.state.get(TIMES, ())
    for node in (*formula.response.parts, *formula.offsets, *formula.variables()):
        is_factor = isinstance(Factor.of(node, "").column, Name) and str(node) in matrices.state
        if not is_factor and any(name in times for name, _ in columns_used(node, False)):
            return True
    return False


def _outline(matrices: Matrices) -> object:
    random = [[term.names for term in terms] for terms in matrices.random]
    return matrices.fixed.names, random, matrices.formula.offsets


class _OldScope(Scope):
    """Several columns count as their first, a test of NaN is false, and TRUE matches only True.

    Times are no numbers, and are compared by their spelling.
    """

    def _time_kind(self, node: Node) -> None:
        return None

    def _is_learnt(self) -> bool:
        return True

    def _vector(self, node: Node) -> Floats:
        return self.numbers(node)[:, 0] if transform_of(node) else super()._vector(node)

    def _argument(self, node: Node) -> Floats:
        return self.numbers(node)[:, :1]

    def _applied(self, function: Callable[..., Any], operands: Sequence[Floats]) -> Floats:
        return np.asarray(function(*operands), float)

    def _check_truths(self, node: Node, *sides: Sequence[object]) -> None:
        pass


class _OldMatrices(Matrices):
    """Formulaic expands the terms and codes the factors, and a repeated offset counts twice."""

    _scope_type = _OldScope

    def __init__(self, text: str, state: State) -> None:
        super().__init__(Formula.split(text, _old_terms), state)

    def _width(self, node: Node) -> int:
        transform = transform_of(node)
        return 1 if transform and transform.is_columnwise else super()._width(node)

    def _distinct_terms(self, terms: Sequence[Terms]) -> Sequence[Terms]:
        return terms

    def _blocks(self, terms: Terms, is_factor: tuple[bool, ...]) -> list[Block]:
        return full_rank_blocks(terms.products, is_factor)


def _old_terms(node: Node) -> Terms:
    variables: dict[Node, int] = {}
    try:
        expanded = formulaic.Formula(_skeleton(node, variables)[0])
    except FormulaicError as error:
        raise CrossedError(f"Cannot expand {node}: {first_line(error)}.") from None
    products = [tuple(int(f.expr[1:]) for f in t.factors if f.expr[0] == "v") for t in expanded]
    return Terms.using(list(variables), products)


def _skeleton(node: Node, variables: dict[Node, int]) -> tuple[str, int]:
    """The operators over placeholders, which run no code, and a bound on the number of terms."""
    match node:
        case Literal(float(value)) if value in (0, 1):
            return str(int(value)), 0
        case Call("(", (inner,), ()):
            text, count = _skeleton(inner, variables)
            text = f"({text})"
        case Operation("-" | "+" as sign, (inner,)):
            text, count = _skeleton(inner, variables)
            text = f"{sign} {text}"
        case Sum(signs, operands):
            texts, counts = zip(*(_skeleton(o, variables) for o in operands), strict=True)
            text = " ".join(f"{s} {t}" for s, t in zip(signs, texts, strict=True))
            text, count = text.replace("+ -", "-").removeprefix("+ "), sum(counts)
        case Operation("^" | "**", (base, exponent)):
            text, size = _skeleton(base, variables)
            power = min(whole_number({"A power": exponent}, "A power", 1, MAX_POWER), max(size, 1))
            count = sum(math.comb(size, k + 1) for k in range(power))
            if size**power >= _MOST_CHOICES:
                raise too_many_columns("The formula's terms")
            text = f"{text} ** {power}"
        case Operation("*" | ":" | "/" | "%in%" as operator, operands):
            (left, m), (right, n) = (_skeleton(operand, variables) for operand in operands)
            text = f"{left} {operator} {right}"
            count = {"*": m + n + m * n, ":": m * n}.get(operator, m + n)
        case _:
            return f"v{variables.setdefault(node, len(variables))}", 1
    if count > MAX_COLUMNS:
        raise too_many_columns("The formula's terms")
    return text, count
