"""Learning a formula's state from all the records: factor levels, means, polynomials, ranges."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import pyarrow as pa

from dask_crossed.errors import CrossedError
from dask_crossed.formula.distributions import Distribution
from dask_crossed.formula.expressions import Scope, State, may_be_factor, transform_of
from dask_crossed.formula.factors import Factor, Seen
from dask_crossed.formula.syntax import Call, Name, Node, children, walk
from dask_crossed.formula.terms import Formula

# A transform within another needs a reading of its own.
MAX_READINGS = 3

Findings: TypeAlias = Mapping[Node, Distribution | Seen]


def term_name(node: Node) -> str:
    """How a variable is shown."""
    return node.name if isinstance(node, Name) else str(node)


def readings(formula: Formula) -> list[list[Node]]:
    """What to learn in each reading of the records. There is at least one."""
    variables = formula.variables()
    nodes = (n for top in (formula.response, *formula.offsets, *variables) for n in walk(top))
    wanted = dict.fromkeys([*filter(_learns, nodes), *filter(may_be_factor, variables)])
    waits = {node: _waits(node) for node in wanted}
    if late := [node for node in wanted if waits[node] >= MAX_READINGS]:
        raise CrossedError(
            f"{late[0]} nests too many functions that each need a reading of the data: the limit "
            f"is {MAX_READINGS}. Compute an inner one as a column first."
        )
    count = max(waits.values(), default=0) + 1
    return [[node for node in wanted if waits[node] == reading] for reading in range(count)]


def examine(nodes: list[Node], scope: Scope) -> Findings:
    """What some records tell about these nodes."""
    return dict(zip(nodes, _examine(nodes, scope), strict=True))


def merge(one: Findings, other: Findings) -> Findings:
    """What two sets of records tell together."""
    if not (one and other):
        return one or other
    return {node: found + other[node] for node, found in one.items()}  # type: ignore[operator]


def conclude(findings: Findings) -> State:
    """The state of each node. A factor's is its levels; other variables have none."""
    state: dict[str, object] = {}
    for node, found in findings.items():
        if isinstance(found, Distribution) and (transform := transform_of(node)):
            state[str(node)] = transform.learn(found)
        elif isinstance(found, Seen) and found.values is not None:
            state[str(node)] = Factor.of(node, term_name(node)).levels(found)
    return state


def _examine(nodes: list[Node], scope: Scope) -> Iterator[Distribution | Seen]:
    for node in nodes:
        if isinstance(node, Call) and (transform := transform_of(node)):
            yield Distribution.of(scope.numbers(node.arguments[0])[:, 0], transform.degree or 0)
            continue
        column = scope.levels(node)
        tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_temporal
        is_explicit = Factor.of(node, "").column is not node
        is_factor = is_explicit or not any(test(column.type) for test in tests)
        yield Seen.of(term_name(node), column) if is_factor else Seen(term_name(node), None)


def _learns(node: Node) -> bool:
    transform = transform_of(node)
    return transform is not None and transform.degree is not None


def _waits(node: Node) -> int:
    """How many readings must come before this node's own."""
    return max((_waits(child) + _learns(child) for child in children(node)), default=0)
