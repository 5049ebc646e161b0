"""A formula's parts: the response, the fixed terms, the offsets and the random terms."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.derived import Interaction
from dask_crossed.formula.columns.expressions import Scope, State
from dask_crossed.formula.columns.responses import Response, ResponseKind
from dask_crossed.formula.columns.uses import check_meaning, columns_used, time_columns
from dask_crossed.formula.expansion import Expansion, Terms
from dask_crossed.formula.parsing.absorbing import refuse_extensions, split_at_bar
from dask_crossed.formula.parsing.arguments import options
from dask_crossed.formula.parsing.syntax import (
    CONSTANTS,
    Call,
    Literal,
    Name,
    Node,
    Operation,
    Sum,
    bare,
    parse,
    walk,
)
from dask_crossed.formula.times.functions import TimeFunction

MAX_GROUPS = 20
MAX_EFFECTS = 16


@dataclass(frozen=True)
class Label:
    """One part of a grouping factor: a column, or a function of time such as ``month(ts)``.

    Attributes
    ----------
    is_factor
        Whether it is within ``factor()``, which lets fractions be labels.
    """

    node: Node
    column: str
    is_factor: bool = field(default=False, compare=False)

    @property
    def is_derived(self) -> bool:
        return not isinstance(self.node, Name)

    @property
    def name(self) -> str:
        return str(self.node) if self.is_derived else self.column

    def derive(self, state: State, entries: pa.Array) -> pa.Array:
        """The labels of these entries of the column, none of which is null."""
        return Scope({self.column: entries}, len(entries), state).levels(self.node)


@dataclass(frozen=True)
class Group:
    """A grouping factor, which may combine several columns, and its random terms.

    The effects within a term are correlated; those of different terms are not.
    """

    labels: tuple[Label, ...]
    terms: tuple[Terms, ...]

    @property
    def name(self) -> str:
        return ":".join(label.name for label in self.labels)


@dataclass(frozen=True)
class Formula:
    """A formula, checked.

    Attributes
    ----------
    constants
        Names such as pi, where they are no columns.
    has_fixed_groups
        Whether it is fixest's, ``y ~ x | g``, and not lme4's.
    """

    text: str
    response: Response
    fixed: Terms
    offsets: tuple[Node, ...]
    groups: tuple[Group, ...]
    constants: tuple[str, ...] = ()
    has_fixed_groups: bool = False

    @classmethod
    def parse(
        cls,
        text: object,
        kind: ResponseKind = ResponseKind.NUMBER,
        constants: Collection[str] = (),
        has_fixed_groups: bool = False,
    ) -> Self:
        formula = cls.split(text, Expansion().terms, kind, constants, has_fixed_groups)
        for node in formula.nodes():
            check_meaning(node)
        # As with any term, R counts a repeated offset once.
        return replace(formula, offsets=tuple(dict.fromkeys(formula.offsets)))

    @classmethod
    def split(
        cls,
        text: object,
        expand: Callable[[Node], Terms],
        kind: ResponseKind = ResponseKind.NUMBER,
        constants: Collection[str] = (),
        has_fixed_groups: bool = False,
    ) -> Self:
        """The parts, whose operators `expand` turns into terms."""
        if has_fixed_groups and isinstance(text, str):
            refuse_extensions(text)
        tree = parse(text, constants) if isinstance(text, str) else None
        if not (isinstance(tree, Operation) and tree.operator == "~"):
            given = repr(text[:80]) if isinstance(text, str) else f"a {type(text).__name__}"
            example = "y ~ x | g" if has_fixed_groups else "y ~ x + (1 | g)"
            raise CrossedError(
                f"The formula must be a text like {example!r}, not {given}. It comes first, and "
                "the data second."
            )
        response, right = Response(tree.operands[0], kind), tree.operands[1]
        right, absorbed = split_at_bar(right) if has_fixed_groups else (right, [])
        bars: list[Operation] = []
        offsets: list[Node] = []
        rest = _fixed_part(right, bars, offsets)
        if absorbed and bars:
            raise CrossedError(
                f"The random term ({bars[0]}) is for lmer. Put that group after the bar instead."
            )
        fixed = Sum(("+", *rest.signs), (Literal(1.0, "1"), *rest.operands))
        # Thresholds or fixed effects take the intercept's place, and the columns are coded for it.
        if kind is ResponseKind.ORDERED or absorbed:
            fixed = Sum((*fixed.signs, "+"), (*fixed.operands, Literal(1.0, "1")))
        terms, groups = expand(fixed), _groups(bars or absorbed, expand)
        formula = cls(
            text=str(text),
            response=response,
            fixed=terms,
            offsets=tuple(offsets),
            groups=tuple(Group(g.labels, g.terms[:1]) for g in groups) if absorbed else groups,
            constants=tuple(constants),
            has_fixed_groups=has_fixed_groups,
        )
        if not groups:
            raise CrossedError(
                "The formula has no random term. Add one such as (1 | user); for a model without "
                "any, use ordinary regression."
            )
        if not response.columns():
            raise CrossedError(f"The response {response} uses no column. Name one before the ~.")
        formula.columns()  # which refuses the functions that are not known
        return formula

    def variables(self, with_groups: Sequence[Group] | None = None) -> list[Node]:
        """The variables of the fixed terms, and of all the groups or just these."""
        groups = self.groups if with_groups is None else with_groups
        terms = [self.fixed, *(term for group in groups for term in group.terms)]
        return list(dict.fromkeys(node for some in terms for node in some.variables))

    def nodes(self) -> Iterator[Node]:
        """The response, the offsets and the variables, and all within them."""
        for top in (*self.response.parts, *self.offsets, *self.variables()):
            yield from walk(top)

    def columns(
        self, with_response: bool = True, with_groups: Sequence[Group] | None = None
    ) -> dict[str, bool]:
        """The columns that are used other than as labels, and whether as numbers only."""
        uses = self.response.columns() if with_response else []
        uses += [use for node in self.offsets for use in columns_used(node, True)]
        uses += [use for node in self.variables(with_groups) for use in columns_used(node, False)]
        return dict(uses) | {name: False for name, as_number in uses if not as_number}

    def time_columns(self) -> dict[str, str | None]:
        """The columns that are taken for times, even if they are text, each with any format."""
        derived = [label for group in self.groups for label in group.labels if label.is_derived]
        formats: dict[str, str | None] = dict.fromkeys(label.column for label in derived)
        for node in (*self.nodes(), *(part for label in derived for part in walk(label.node))):
            function = TimeFunction.of(node)
            for name in time_columns(node):
                formats[name] = formats.get(name) or (function.format if function else None)
        return formats

    def possible_constants(self) -> list[str]:
        """The names such as pi that it uses in calculations alone."""
        alone = {self.response.node, *self.variables()}
        return [name for name in self.columns() if name in CONSTANTS and Name(name) not in alone]


def _fixed_part(node: Node, bars: list[Operation], offsets: list[Node]) -> Sum:
    """A sum without the random terms and offsets that it adds, which go to those lists."""
    pairs = zip(node.signs, node.operands, strict=True) if isinstance(node, Sum) else [("+", node)]
    kept: list[tuple[str, Node]] = []
    for sign, operand in pairs:
        inner = bare(operand)
        if _is_bar(operand):
            raise CrossedError(
                f"Put each random term of {operand} in parentheses, as in (1 | g). For fixed "
                "effects after a bar, use feols."
            )
        if sign == "-" or not any(_is_bar(part) or _is_offset(part) for part in walk(inner)):
            kept.append((sign, operand))
        elif isinstance(inner, Operation) and _is_bar(inner):
            bars.append(inner)
        elif isinstance(inner, Call) and _is_offset(inner):
            options(inner, ())
            offsets += inner.arguments
        elif not isinstance(inner, Sum):
            kept.append((sign, operand))
        elif (rest := _fixed_part(inner, bars, offsets)).operands:
            kept.append((sign, rest))
    return Sum(tuple(sign for sign, _ in kept), tuple(operand for _, operand in kept))


def _is_bar(node: Node) -> bool:
    return isinstance(node, Operation) and node.operator in ("|", "||")


def _is_offset(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "offset"


def _groups(bars: Sequence[Operation], expand: Callable[[Node], Terms]) -> tuple[Group, ...]:
    """The limits are checked after each term, so that a long formula is refused at once."""
    groups: dict[frozenset[Label], Group] = {}
    for bar in bars:
        left, right = bar.operands
        terms = expand(left)
        if not terms.products:
            raise CrossedError(f"The random term ({bar}) has no effects. Write (1 | {right}).")
        for labels in _groupings(right):
            earlier = groups.get(frozenset(labels), Group(labels, ()))
            more = terms.apart() if bar.operator == "||" else [terms]
            group = groups[frozenset(labels)] = Group(earlier.labels, (*earlier.terms, *more))
            if (count := sum(len(some.products) for some in group.terms)) > MAX_EFFECTS:
                raise CrossedError(
                    f"Each level of {group.name} would have at least {count} effects, and the "
                    f"limit is {MAX_EFFECTS}. Use fewer slopes."
                )
        if len(groups) > MAX_GROUPS:
            raise CrossedError(f"A formula can have at most {MAX_GROUPS} groups. Drop some.")
    return tuple(groups.values())


def _groupings(node: Node) -> list[tuple[Label, ...]]:
    """``a/b`` is ``a`` and ``a:b``."""
    match bare(node):
        case Name(name) as column:
            return [(Label(column, name),)]
        case Call("factor" | "as.factor" | "ordered" | "as.ordered" | "C", (inner,), ()):
            return [tuple(replace(label, is_factor=True) for label in _groupings(inner)[-1])]
        case Call("interaction") as call:
            parts = (Call("factor", (part,)) for part in Interaction.of(call).call.arguments)
            return [tuple(dict.fromkeys(label for part in parts for label in _groupings(part)[0]))]
        case Call() as call if function := TimeFunction.of(call):
            if len(labels := _groupings(function.argument)[-1]) == 1:
                return [(Label(call, labels[0].column),)]
        case Operation(":" | "/" as operator, (left, right)):
            outer = _groupings(left)
            within = [tuple(dict.fromkeys(outer[-1] + inner)) for inner in _groupings(right)]
            return (outer if operator == "/" else outer[:-1]) + within
    raise CrossedError(
        f"Cannot group by {node}. After the | comes a column, a function of time such as "
        "as.Date(ts), a:b or a/b. Write each further group on its own."
    )
