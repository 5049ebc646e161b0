"""Expanding the operators of a formula, such as ``a * b``, into products of variables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import formulaic
from formulaic.errors import FormulaicError

from dask_crossed.errors import CrossedError, first_line
from dask_crossed.formula.arguments import whole_number
from dask_crossed.formula.factors import MAX_COLUMNS, too_many_columns
from dask_crossed.formula.syntax import Call, Literal, Name, Node, Operation, Sum

# For a power, formulaic forms every ordered choice of terms before it drops the repeats.
_MOST_CHOICES = 100_000


@dataclass(frozen=True)
class Terms:
    """Products of variables, each of which is a column or a call.

    Formulaic expands the operators. It would evaluate what it is given, so it sees only
    placeholders: variable k is ``v<k>``.
    """

    variables: tuple[Node, ...]
    products: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, node: Node) -> Self:
        variables: dict[Node, int] = {}
        skeleton, _ = _skeleton(node, variables)
        try:
            expanded = formulaic.Formula(skeleton)
        except FormulaicError as error:
            raise CrossedError(f"Cannot expand {node}: {first_line(error)}.") from None
        nodes = list(variables)
        found = [[nodes[int(f.expr[1:])] for f in t.factors if f.expr[0] == "v"] for t in expanded]
        return cls.from_products(found)

    @classmethod
    def from_products(cls, products: Sequence[Sequence[Node]]) -> Self:
        used = {node: None for product in products for node in product}
        position = {node: i for i, node in enumerate(used)}
        numbered = (tuple(position[node] for node in product) for product in products)
        return cls(tuple(used), tuple(dict.fromkeys(numbered)))

    def apart(self) -> list[Self]:
        """Each term on its own."""
        return [self.from_products([[self.variables[i] for i in p]]) for p in self.products]


def _skeleton(node: Node, variables: dict[Node, int]) -> tuple[str, int]:
    """The operators over placeholders, and a bound on the number of terms that they give."""
    match node:
        case Literal(float(value)) if value in (0, 1):
            return str(int(value)), 0
        case Call("(", (inner,), ()):
            text, count = _skeleton(inner, variables)
            return f"({text})", count
        case Operation("-" | "+" as sign, (inner,)):
            text, count = _skeleton(inner, variables)
            return f"{sign} {text}", count
        case Sum(signs, operands):
            texts, counts = zip(*(_skeleton(o, variables) for o in operands), strict=True)
            text = " ".join(f"{s} {t}" for s, t in zip(signs, texts, strict=True))
            text = text.replace("+ -", "-").removeprefix("+ ")
            count = sum(counts)
        case Operation("^" | "**", (base, exponent)):
            text, size = _skeleton(base, variables)
            power = min(whole_number({"A power": exponent}, "A power", 1, 40), max(size, 1))
            count = sum(math.comb(size, k + 1) for k in range(power))
            if size**power >= _MOST_CHOICES:
                raise too_many_columns("The formula's terms")
            text = f"{text} ** {power}"
        case Operation("*" | ":" | "/" | "%in%" as operator, (left, right)):
            first, m = _skeleton(left, variables)
            second, n = _skeleton(right, variables)
            text = f"{first} {operator} {second}"
            count = {"*": m + n + m * n, ":": m * n}.get(operator, m + n)
        case Name("."):
            raise CrossedError("A formula cannot use the dot for all other columns. Name them.")
        case Name() | Call():
            return f"v{variables.setdefault(node, len(variables))}", 1
        case _:
            raise CrossedError(
                f"{node} is not a term. Put a calculation inside I(...), and add each random term "
                "on its own, as in + (1 | g)."
            )
    if count > MAX_COLUMNS:
        raise too_many_columns("The formula's terms")
    return text, count
