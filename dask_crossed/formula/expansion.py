"""Expanding the operators of a formula, such as ``a * b``, into products of variables.

The rules are those of R's ``terms``. Formulaic's differ for ``%in%``, for a sign before a term, and
for a 0 or a 1 within brackets.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Self, TypeAlias

from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.factors import MAX_COLUMNS, too_many_columns
from dask_crossed.formula.parsing.arguments import whole_number
from dask_crossed.formula.parsing.syntax import Call, Literal, Name, Node, Operation, Sum

MAX_POWER = 40
# How many products may be formed on the way, with their repeats.
_MAX_STEPS = 300_000

# The positions of some variables. The product of none is the intercept.
Product: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Terms:
    """Products of variables, each of which is a column or a call.

    The variables are in the order of their first mention, and the products from the shortest up.
    """

    variables: tuple[Node, ...]
    products: tuple[Product, ...]

    @classmethod
    def using(cls, variables: Sequence[Node], products: Sequence[Product]) -> Self:
        """These products, with only the variables that they use."""
        used = {old: new for new, old in enumerate(sorted(set(chain(*products))))}
        renumbered = (tuple(used[i] for i in product) for product in products)
        return cls(tuple(variables[i] for i in used), tuple(dict.fromkeys(renumbered)))

    def apart(self) -> list[Self]:
        """Each term on its own."""
        return [self.using(self.variables, [product]) for product in self.products]


class Expansion:
    """Expands the parts of one formula, which share a limit on the work."""

    def __init__(self) -> None:
        self._variables: dict[Node, int] = {}
        self._has_intercept = True
        self._steps = 0

    def terms(self, node: Node) -> Terms:
        """From left to right. The last 0 or 1, however deep, decides on the intercept."""
        self._variables, self._has_intercept = {}, True
        products = sorted(self._products(node, is_added=True), key=len)
        return Terms.using(list(self._variables), [()] * self._has_intercept + products)

    def _products(self, node: Node, is_added: bool) -> list[Product]:
        match node:
            case Literal(float(value)) if value in (0, 1):
                self._has_intercept = bool(value) == is_added
                return []
            case Call("(", (inner,), ()):
                return self._products(inner, is_added)
            case Operation("-" | "+" as sign, operands):
                return self._products(Sum((sign,), operands), is_added)
            case Sum(signs, operands):
                return self._sum(zip(signs, operands, strict=True), is_added)
            case Operation("^" | "**", (base, exponent)):
                power = whole_number({"A power": exponent}, "A power", 1, MAX_POWER)
                found = factors = self._products(base, is_added)
                for _ in range(min(power, len(factors)) - 1):
                    found = self._distinct(_crossed(factors, found))
                return found
            case Operation("*" | ":" | "/" | "%in%" as operator, operands):
                left, right = (self._products(operand, is_added) for operand in operands)
                # R drops the other side too, which nobody can have meant.
                if (right and not left) or (left and not right and operator == ":"):
                    raise CrossedError(
                        f"One side of {node} has no variable. Put a calculation inside I(...), "
                        "and take a term out as in a * b - a:b."
                    )
                return self._distinct(_combined(operator, left, right))
            case Name("."):
                raise CrossedError("A formula cannot use the dot for all other columns. Name them.")
            case Name() | Call():
                return [(self._variables.setdefault(node, len(self._variables)),)]
        raise CrossedError(
            f"{node} is not a term. Put a calculation inside I(...), and add each random term "
            "on its own, as in + (1 | g)."
        )

    def _sum(self, summands: Iterable[tuple[str, Node]], is_added: bool) -> list[Product]:
        found: dict[frozenset[int], Product] = {}
        for sign, operand in summands:
            for product in self._products(operand, is_added == (sign == "+")):
                if sign == "+":
                    found.setdefault(frozenset(product), product)
                else:
                    found.pop(frozenset(product), None)
        return self._distinct(found.values())

    def _distinct(self, products: Iterable[Product]) -> list[Product]:
        """The first spelling of each. It stops at a limit before the rest are formed."""
        found: dict[frozenset[int], Product] = {}
        for product in products:
            found.setdefault(frozenset(product), product)
            self._steps += 1
            if len(found) > MAX_COLUMNS:
                raise too_many_columns("The formula's terms")
            if self._steps > _MAX_STEPS:
                raise CrossedError(
                    f"Expanding the formula takes more than {_MAX_STEPS:,} products of terms. "
                    "Leave out the powers and interactions that repeat others."
                )
        return list(found.values())


def _combined(operator: str, left: list[Product], right: list[Product]) -> Iterable[Product]:
    if operator == ":":
        return _crossed(left, right)
    if operator == "*":
        return chain(left, right, _crossed(left, right))
    if operator == "/":
        return chain(left, _crossed([_joined(*left)], right))
    return (tuple(sorted(product)) for product in _crossed(left, [_joined(*right)]))


def _crossed(left: list[Product], right: list[Product]) -> Iterator[Product]:
    return (_joined(one, other) for one in left for other in right)


def _joined(*products: Product) -> Product:
    return tuple(dict.fromkeys(chain(*products)))
