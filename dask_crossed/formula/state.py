"""Learning a formula's *state* from all the records: factor levels, means, polynomials, ranges.

R keeps the same as `xlevels` and `predvars`. Each batch gives *findings*, which add up.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.derived import Dummy, Interaction
from dask_crossed.formula.columns.expressions import (
    MEANINGS,
    OFFSETS,
    TIMES,
    Scope,
    State,
    may_be_factor,
)
from dask_crossed.formula.columns.factors import Factor, Seen
from dask_crossed.formula.columns.responses import Response
from dask_crossed.formula.columns.sketches import Distribution
from dask_crossed.formula.columns.transforms import transform_of
from dask_crossed.formula.parsing.syntax import Call, Name, Node, children, walk
from dask_crossed.formula.terms import Formula
from dask_crossed.formula.times.kinds import MIDNIGHTS, Offsets, TimeKinds

# A transform within another needs a reading of its own.
MAX_READINGS = 3

# The keys in a state of the response's categories, and of names such as pi that are no columns.
CATEGORIES, CONSTANT_NAMES = "~ categories", "~ constants"

# By node, and by column of a transform's argument. Kinds of time and offsets belong to no node.
Findings: TypeAlias = Mapping[
    tuple[Node | Response | None, int], Distribution | Seen | TimeKinds | Offsets
]
_TIMES, _OFFSETS = (None, 0), (None, 1)


def term_name(node: Node) -> str:
    """How a variable is shown."""
    return node.name if isinstance(node, Name) else str(node)


def first_state(formula: Formula) -> State:
    """What is settled before any record is read."""
    return {CONSTANT_NAMES: list(formula.constants)} if formula.constants else {}


def readings(formula: Formula) -> list[list[Node | Response]]:
    """What to learn in each reading of the records. There is at least one."""
    factors = filter(may_be_factor, formula.variables())
    nodes = [*filter(_learns, formula.nodes()), *factors]
    waits: dict[Node | Response, int] = {node: _waits(node) for node in nodes}
    if formula.response.may_be_factor:
        waits[formula.response] = _waits(formula.response.node) + _learns(formula.response.node)
    if late := [node for node in waits if waits[node] >= MAX_READINGS]:
        raise CrossedError(
            f"{late[0]} nests too many functions that each need a reading of the data: the limit "
            f"is {MAX_READINGS}. Compute an inner one as a column first."
        )
    count = max(waits.values(), default=0) + 1
    return [[node for node in waits if waits[node] == reading] for reading in range(count)]


def examine(
    nodes: list[Node | Response], scope: Scope, time_columns: Mapping[str, str | None]
) -> Findings:
    """What some records tell about these nodes, and about the columns that are taken for times."""
    known = scope.state.get(TIMES)
    times = TimeKinds(known) if known else TimeKinds.of(scope.columns)
    # Only all the records can show whether midnights are dates, or the first of some timestamps.
    unsure = {Name(name) for name, kind in times.kinds.items() if kind == MIDNIGHTS and not known}
    if unsure and any(unsure.intersection(_calculated(node)) for node in nodes):
        return {_TIMES: TimeKinds(times.kinds, is_only_finding=True)}
    each = (((node, k), found) for node in nodes for k, found in enumerate(_examine(node, scope)))
    offsets = Offsets.of(scope.columns, {} if MEANINGS in scope.state else time_columns)
    return dict([*each, (_TIMES, times), (_OFFSETS, offsets)])


def before_rereading(findings: Findings) -> State:
    """The kinds of time, if the reading must be repeated with those known; and else nothing."""
    times = findings[_TIMES]
    return {TIMES: times.kinds} if isinstance(times, TimeKinds) and times.is_only_finding else {}


def merge(one: Findings, other: Findings) -> Findings:
    """What two sets of records tell together."""
    shared = {key: one[key] + other[key] for key in one if key in other}  # type: ignore[operator]
    return {**one, **other, **shared}


def conclude(findings: Findings) -> State:
    """The state of each node. A factor's is its levels; other variables have none."""
    state: dict[str, Any] = {MEANINGS: 2}
    for (node, _), found in findings.items():
        if node is None:
            if isinstance(found, TimeKinds) and found.kinds:
                state[TIMES] = found.kinds
            elif isinstance(found, Offsets) and any(found.shown.values()):
                state[OFFSETS] = {name: sorted(x, key=str) for name, x in found.shown.items()}
        elif isinstance(node, Response):
            if isinstance(found, Seen) and found.values is not None:
                state[CATEGORIES] = node.levels(found)
        elif isinstance(found, Distribution) and (transform := transform_of(node)):
            state.setdefault(str(node), []).extend(transform.learn(found))
        elif isinstance(found, Seen) and (dummy := Dummy.of(node)):
            state[str(node)] = dummy.learn(found)
        elif isinstance(found, Seen) and found.values is not None:
            state[str(node)] = Factor.of(node, term_name(node)).levels(found)
    return state


def _examine(node: Node | Response, scope: Scope) -> Iterator[Distribution | Seen]:
    if isinstance(node, Response):
        yield node.examine(scope.levels(node.node))
        return
    if isinstance(node, Call) and (transform := transform_of(node)):
        for values in scope.numbers(node.arguments[0]).T:
            yield Distribution.of(values, transform.degree or 0, transform.needs_quantiles)
        return
    dummy = Dummy.of(node)
    source = dummy.factor.column if dummy else Factor.of(node, "").column
    if isinstance(source, Call) and source.function == "interaction":
        yield Interaction.of(source).seen(str(node), list(map(scope.levels, source.arguments)))
        return
    column = scope.levels(source)
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_temporal
    is_factor = source is not node or not any(test(column.type) for test in tests)
    yield Seen.of(term_name(node), column) if is_factor else Seen(term_name(node), None)


def _calculated(node: Node | Response) -> Iterator[Node]:
    """All within a node, unless it is a column or a factor of one, whose units play no part."""
    node = node.node if isinstance(node, Response) else node
    if not isinstance(Factor.of(node, "").column, Name):
        yield from walk(node)


def _learns(node: Node) -> bool:
    transform = transform_of(node)
    return transform.degree is not None if transform else Dummy.of(node) is not None


def _waits(node: Node) -> int:
    """How many readings must come before this node's own."""
    return max((_waits(child) + _learns(child) for child in children(node)), default=0)
