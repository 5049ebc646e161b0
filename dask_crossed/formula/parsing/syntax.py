"""The text of a formula as a tree, in R's grammar with Python's spellings beside it.

Nothing here or elsewhere hands that text to Python, so a formula cannot run code.
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from dask_crossed.errors import CrossedError

MAX_LENGTH = 20_000
MAX_DEPTH = 40

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?
    | (?P<name>(?:[^\W\d]|\.)[\w.]*)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<mark>%in%|%/%|%%|\*\*|//|\|\||[<>=!]=|[-+*/^:~|&!<>=%(),\[\]])
    | (?P<stray>\S)
    )""",
    re.VERBOSE,
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds.
_POWER = {
    "~": 1,
    "|": 2,
    "||": 2,
    "&": 3,
    **dict.fromkeys(COMPARISONS, 5),
    "+": 6,
    "-": 6,
    "*": 7,
    "/": 7,
    "%": 7,
    "//": 7,
    "%in%": 8,
    "%%": 8,
    "%/%": 8,
    ":": 9,
    "^": 11,
    "**": 11,
}
_PREFIX_POWER = {"!": 4, "-": 10, "+": 10}
_TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
# Names that stand for a number where the data have no such column.
CONSTANTS = {"pi": math.pi}


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str

    def __str__(self) -> str:
        return self.name if re.fullmatch(r"(?:[^\W\d]|\.)[\w.]*", self.name) else f"`{self.name}`"


@dataclass(frozen=True)
class Literal:
    """A number, a text or a truth value, and how it was written."""

    value: float | str | bool
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Call:
    """A function and its arguments. Brackets are calls too, of "(" and of "["."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def __str__(self) -> str:
        inside = ", ".join([*map(str, self.arguments), *(f"{k}={v}" for k, v in self.keywords)])
        if self.function == "[":
            return f"[{inside}]"
        return f"{self.function.removesuffix('(')}({inside})"


@dataclass(frozen=True)
class Operation:
    """An operator with one operand or two."""

    operator: str
    operands: tuple["Node", ...]

    def __str__(self) -> str:
        if len(self.operands) == 1:
            return f"{self.operator}{self.operands[0]}"
        return (":" if self.operator == ":" else f" {self.operator} ").join(map(str, self.operands))


@dataclass(frozen=True)
class Sum:
    """Operands with their signs. It is flat, so that a long formula is not a deep one."""

    signs: tuple[str, ...]
    operands: tuple["Node", ...]

    def __str__(self) -> str:
        pairs = zip(self.signs, self.operands, strict=True)
        return " ".join(f"{sign} {operand}" for sign, operand in pairs).removeprefix("+ ")


Node: TypeAlias = Name | Literal | Call | Operation | Sum


def children(node: Node) -> tuple[Node, ...]:
    """What a node is made of."""
    if isinstance(node, Call):
        return (*node.arguments, *(value for _, value in node.keywords))
    return node.operands if isinstance(node, Operation | Sum) else ()


def walk(node: Node) -> Iterator[Node]:
    """The node and all within it."""
    yield node
    for child in children(node):
        yield from walk(child)


def bare(node: Node) -> Node:
    """The node without the parentheses around it."""
    while isinstance(node, Call) and node.function == "(" and len(node.arguments) == 1:
        node = node.arguments[0]
    return node


def parse(text: str, constants: Collection[str] = ()) -> Node:
    """The tree of a formula or an expression, in which some of `CONSTANTS` may be no columns."""
    if len(text) > MAX_LENGTH:
        raise CrossedError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Use "
            "shorter names, or compute its terms as columns first."
        )
    parser = _Parser(text, constants)
    node = parser.expression(0, 0)
    parser.expect("")
    layer = [node]
    for _ in range(MAX_DEPTH):
        layer = [child for parent in layer for child in children(parent)]
    if layer:
        raise _too_deep()
    return node


class _Token(NamedTuple):
    kind: str
    text: str
    position: int

    @property
    def mark(self) -> str | None:
        return self.text if self.kind == "mark" else None


class _Parser:
    """By precedence climbing."""

    def __init__(self, text: str, constants: Collection[str]) -> None:
        self._text = text
        self._words = _TRUTHS | {name: CONSTANTS[name] for name in CONSTANTS if name in constants}
        matches = ((m.lastgroup or "", m) for m in _TOKEN.finditer(text.rstrip()))
        tokens = [_Token(kind, match[kind], match.start(kind)) for kind, match in matches]
        self._tokens = [_Token("mark", "", len(text)), *reversed(tokens)]

    def expression(self, binding: int, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _too_deep()
        node = self._operand(depth)
        while (power := _POWER.get(self._tokens[-1].mark or "", 0)) > binding:
            operator = self._tokens.pop().text
            # Powers group from the right.
            right = self.expression(power - (operator in ("^", "**")), depth + 1)
            if operator not in ("+", "-"):
                node = Operation(operator, (node, right))
            elif isinstance(node, Sum):
                node = Sum((*node.signs, operator), (*node.operands, right))
            else:
                node = Sum(("+", operator), (node, right))
        return node

    def expect(self, mark: str) -> None:
        if not self._take(mark):
            raise self._misplaced(repr(mark) if mark else "an operator")

    def _take(self, mark: str) -> bool:
        return self._tokens[-1].mark == mark and bool(self._tokens.pop())

    def _operand(self, depth: int) -> Node:
        kind, text, _ = token = self._tokens[-1]
        if kind == "stray" or token.mark not in (None, "(", "[", *_PREFIX_POWER):
            raise self._misplaced("a name or a number")
        self._tokens.pop()
        if token.mark in _PREFIX_POWER:
            return Operation(text, (self.expression(_PREFIX_POWER[text], depth + 1),))
        if token.mark or (kind == "name" and self._take("(")):
            return self._call(text, depth)
        if kind in ("number", "text"):
            return Literal(float(text) if kind == "number" else text[1:-1], text)
        is_word = kind == "name" and text in self._words
        return Literal(self._words[text], text) if is_word else Name(text)

    def _call(self, function: str, depth: int) -> Call:
        arguments, keywords = [], []
        close = "]" if function == "[" else ")"
        while not self._take(close):
            if self._tokens[-1].kind == "name" and self._tokens[-2].mark == "=":
                keyword = self._tokens.pop().text
                self.expect("=")
                keywords.append((keyword, self.expression(1, depth + 1)))
            else:
                arguments.append(self.expression(1, depth + 1))
            if not self._take(","):
                self.expect(close)
                break
        return Call(function, tuple(arguments), tuple(keywords))

    def _misplaced(self, wanted: str) -> CrossedError:
        _, text, at = self._tokens[-1]
        return CrossedError(
            f"Cannot read the formula: after {self._text[max(at - 30, 0) : at].strip()!r} comes "
            f"{repr(text) if text else 'the end'}, where {wanted} should be. A name with spaces "
            "or signs goes in backticks."
        )


def _too_deep() -> CrossedError:
    return CrossedError(
        f"The formula is nested more than {MAX_DEPTH} deep. Compute its terms as columns first."
    )
