"""Responses that are not plain numbers: successes and failures, and ordered categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import pyarrow as pa

from dask_crossed.errors import CrossedError, some_of, warn
from dask_crossed.formula.columns.doubts import on_missing, plain_spelling, spells_missing
from dask_crossed.formula.columns.expressions import may_be_factor
from dask_crossed.formula.columns.factors import FACTOR_FUNCTIONS, Factor, Seen
from dask_crossed.formula.columns.uses import columns_used
from dask_crossed.formula.parsing.syntax import Call, Node

MAX_CATEGORIES = 50
_MOST_LISTED = 10
# A failure and a success that leave no doubt which is which.
_PLAIN_OUTCOMES = (["no", "yes"], ["n", "y"], ["false", "true"], ["f", "t"], ["0", "1"])


class ResponseKind(Enum):
    """What may stand before a formula's ~, besides numbers."""

    NUMBER = auto()
    # A factor of two levels, or cbind(successes, failures).
    BINARY = auto()
    # Categories in an order. Numbers count as categories too.
    ORDERED = auto()


@dataclass(frozen=True)
class Response:
    """A formula's left side."""

    node: Node
    kind: ResponseKind

    def __str__(self) -> str:
        return str(self.node)

    @property
    def parts(self) -> tuple[Node, ...]:
        """The expression of each of its columns."""
        node = self.node
        if not (isinstance(node, Call) and node.function == "cbind"):
            return (node,)
        if self.kind is not ResponseKind.BINARY or len(node.arguments) != 2 or node.keywords:
            raise CrossedError(
                f"{node} cannot be the response. cbind(successes, failures) is for glmer with "
                "family='binomial'; any other model takes one column."
            )
        return node.arguments

    @property
    def may_be_factor(self) -> bool:
        is_binary = self.kind is ResponseKind.BINARY and may_be_factor(self.node)
        return is_binary or self.kind is ResponseKind.ORDERED

    def columns(self) -> list[tuple[str, bool]]:
        """Each column that it uses, and whether that must hold numbers."""
        return [use for part in self.parts for use in columns_used(part, not self.may_be_factor)]

    def examine(self, column: pa.Array) -> Seen:
        """The categories that some records have, or none if they are numbers or truth values."""
        if self.kind is ResponseKind.ORDERED:
            return _Categories.of(str(self), column)
        tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
        is_explicit = isinstance(self.node, Call) and self.node.function in FACTOR_FUNCTIONS
        if any(test(column.type) for test in tests) and not is_explicit:
            return _Outcomes(str(self), None)
        return _Outcomes.of(str(self), column)

    def levels(self, seen: Seen) -> list[str]:
        """The categories in order, given all the records. Of two, the second is the success."""
        factor, found = Factor.of(self.node, str(self)), seen.in_order()
        if len(found) < 2:
            raise never_varies(str(self), repr(found[0]))
        is_text = any(isinstance(value, str | bytes) for value in (seen.values or {}).values())
        has_order = factor.order or any(
            [name for name in order if name in found] == found for order in seen.orders
        )
        # pandas and R sort categories by default, so a sorted order shows no intent.
        is_meant = factor.order or (has_order and (seen.is_ordered or found != sorted(found)))
        if self.kind is ResponseKind.BINARY:
            if len(found) > 2:
                raise _not_two(str(self), f"the levels {some_of(found)}", found)
            if is_text and not (is_meant or factor.baseline):
                # By letter case, "Yes" would come before "no".
                outcomes = found if has_order else sorted(found, key=str.casefold)
                self._warn_of_choice(factor, outcomes)
                return outcomes
        elif is_text and not is_meant:
            listed = some_of([name for name in found if not spells_missing(name)])
            remedy = _after_missing(
                found,
                f"List {listed} from the lowest up, in factor({factor.column}, levels = c(...)), "
                "or make it an ordered categorical.",
            )
            if not has_order:
                raise CrossedError(
                    f"The response {self} is text, whose sorted order is seldom the right one. "
                    + remedy
                )
            warn(
                f"The categories of {self} are taken in their sorted order, which is seldom "
                f"the right one. {remedy}"
            )
        return factor.levels(seen)

    def _warn_of_choice(self, factor: Factor, outcomes: list[str]) -> None:
        """Say which text is the success, unless that is plain."""
        if list(map(plain_spelling, outcomes)) in _PLAIN_OUTCOMES:
            return
        failure, success = outcomes
        kept, turned = (
            f"factor({factor.column}, levels = c({some_of(x)}))" for x in (outcomes, outcomes[::-1])
        )
        remedy = f"Write {kept} to keep that, or {turned} to turn it round."
        warn(
            f"In the response {self}, {success!r} is taken for the success and {failure!r} for the "
            f"failure, by their sorted order. {_after_missing(outcomes, remedy)}"
        )


def never_varies(response: str, value: str) -> CrossedError:
    """The error for a constant response."""
    return CrossedError(
        f"The response {response} is always {value}, so there is no variation to explain. Check "
        "the column and the filters."
    )


def _after_missing(levels: Sequence[str], remedy: str) -> str:
    """A remedy that would keep a gap as a level comes after the one for the gap."""
    return " ".join(filter(None, (on_missing(levels), remedy)))


def _not_two(term: str, found: str, levels: Sequence[object]) -> CrossedError:
    """A test for the success is offered only if it would count no gap as a failure."""
    remedy = on_missing(levels) or (
        "Correct any misspelt level, and make any that means no answer missing (in text files, "
        f"with na_labels=). If all the levels but one are failures, write I({term} == 'yes') with "
        "that one; if they have an order, use family='ordinal'."
    )
    return CrossedError(f"The response {term} has {found}, and a binomial one has two. {remedy}")


class _Outcomes(Seen):
    @classmethod
    def check_count(cls, term: str, levels: Sequence[object]) -> None:
        if len(levels) > _MOST_LISTED:
            raise _not_two(term, f"more than {_MOST_LISTED} levels", levels)


class _Categories(Seen):
    @classmethod
    def check_count(cls, term: str, levels: Sequence[object]) -> None:
        if len(levels) > MAX_CATEGORIES:
            raise CrossedError(
                f"The response {term} has more than {MAX_CATEGORIES} categories, which is the "
                "limit of family='ordinal'. Group them into fewer, or fit them as numbers by lmer."
            )
