"""The warnings about a formula's text columns, one for each column that seems untidy."""

from collections.abc import Iterator
from typing import TypeAlias

from dask_crossed.errors import CrossedError
from dask_crossed.formula.columns.derived import Combinations, Dummy
from dask_crossed.formula.columns.doubts import (
    on_missing,
    on_spellings,
    on_type,
    plain_spelling,
    spells_missing,
)
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.columns.factors import Factor, Seen
from dask_crossed.formula.parsing.syntax import Call, Literal, Name, Node, Operation, bare, walk
from dask_crossed.formula.state import Findings
from dask_crossed.formula.terms import Formula

# Each is a column, a text that a test compares it with, and an entry that fails the test, perhaps
# wrongly.
NearMisses: TypeAlias = frozenset[tuple[str, str, str]]


def tested_texts(formula: Formula) -> dict[str, set[str]]:
    """For each column, the texts that ==, != or %in% look for in it."""
    tested: dict[str, set[str]] = {}
    for node in formula.nodes():
        if isinstance(node, Operation) and node.operator in ("==", "!=", "%in%"):
            values = (part.value for part in walk(node) if isinstance(part, Literal))
            texts = {value for value in values if isinstance(value, str)}
            for operand in map(bare, node.operands):
                if isinstance(operand, Name) and texts:
                    tested.setdefault(operand.name, set()).update(texts)
    return tested


def near_misses(tested: dict[str, set[str]], scope: Scope) -> NearMisses:
    """The entries that fail those tests only by their spelling, or that may stand for a gap."""
    found = set()
    for name, texts in tested.items():
        plain = {plain_spelling(text): text for text in sorted(texts)}
        for entry in scope.columns[name].unique().to_pylist():
            if not isinstance(entry, str) or entry in texts:
                continue
            if (text := plain.get(plain_spelling(entry))) is not None:
                found.add((name, text, entry))
            elif spells_missing(entry):
                found.add((name, min(texts), entry))
    return frozenset(found)


def text_warnings(findings: Findings, misses: NearMisses, n_records: int) -> list[str]:
    """One a column. A column that seems no factor, and has a level for each record, is refused."""
    messages = {name: f"In column {name!r}, {_on_miss(*pair)}" for name, *pair in sorted(misses)}
    for (node, _), found in findings.items():
        if isinstance(node, Node) and isinstance(found, Seen):
            for name, seen, is_explicit in _columns(node, found):
                if message := _on_factor(name, seen, is_explicit, n_records):
                    messages[name.name] = message
    return list(messages.values())


def _on_miss(text: str, entry: str) -> str | None:
    if plain_spelling(text) == plain_spelling(entry):
        return " ".join(on_spellings([text, entry]))
    return on_missing([entry], f"an answer other than {text!r}")


def _columns(node: Node, seen: Seen) -> Iterator[tuple[Name, Seen, bool]]:
    """Those of a factor, and whether the formula calls each a factor. Listed levels are meant."""
    dummy = Dummy.of(node)
    factor = dummy.factor if dummy else Factor.of(node, "")
    if isinstance(seen, Combinations) and isinstance(factor.column, Call):
        for argument, part in zip(factor.column.arguments, seen.parts, strict=True):
            yield from ((name, found, True) for name, found, _ in _columns(argument, part))
    elif isinstance(factor.column, Name) and not factor.order:
        yield factor.column, seen, factor.column is not node


def _on_factor(name: Name, seen: Seen, is_explicit: bool, n_records: int) -> str | None:
    levels = sorted(value for value in (seen.values or {}).values() if isinstance(value, str))
    if not (is_explicit or seen.orders) and (doubt := on_type(str(name), levels)):
        if len(levels) == n_records:
            raise CrossedError(f"Column {name.name!r} would have a level for each record. {doubt}")
        return (
            f"Column {name.name!r} is taken for a factor of {len(levels):,} levels. {doubt} If a "
            f"factor is meant, write factor({name})."
        )
    doubts = " ".join(on_spellings(levels))
    return f"In column {name.name!r}, {doubts}" if doubts else None
