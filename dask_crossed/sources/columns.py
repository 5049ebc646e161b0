"""Which columns are wanted, and where they are."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from enum import Enum, auto
from itertools import combinations
from typing import Self, TypeVar

import pyarrow as pa

from dask_crossed.errors import CrossedError

_T = TypeVar("_T")

WIDE_TABLES = "If each rater has a column, melt the table to one rating a line."
ROLES = ("row", "col", "value")
# A message lists no more columns than this.
_MAX_LISTED = 30


class Kind(Enum):
    """How a column's entries are taken."""

    LABEL = auto()
    NUMBER = auto()
    # In its own type: a number, a truth value, or a level of a fixed factor.
    COVARIATE = auto()
    # As a number, unless it is stored as a date, a timestamp or a duration.
    QUANTITY = auto()
    # As a covariate, except that text stays text for a formula to read, and NA in it is missing.
    TIME = auto()

    @property
    def is_number(self) -> bool:
        """Whether text is read as numbers."""
        return self in (Kind.NUMBER, Kind.QUANTITY)


class MissingColumnError(CrossedError):
    """No column has the name that was asked for."""


class UnnamedColumnsError(CrossedError):
    """The roles could not be given out among these columns."""

    names: Sequence[Hashable] = ()


@dataclass(frozen=True)
class Column:
    """A wanted column. One with a role, which is the argument that names it, may lack a name.

    Attributes
    ----------
    derive
        Makes labels of the entries that are not missing, such as the months of timestamps.
    has_fractions
        Whether labels may be numbers that are not whole.
    """

    name: Hashable | None
    kind: Kind
    role: str | None = None
    derive: Callable[[pa.Array], pa.Array] | None = None
    has_fractions: bool = False

    def named(self, name: Hashable) -> Self:
        return replace(self, name=name)


Wanted = Sequence[Column]


def in_roles(names: Sequence[Hashable | None]) -> list[Column]:
    """The row and column labels, and the value if there is a third name."""
    for role, name in zip(ROLES, names, strict=False):
        if hasattr(name, "__len__") and not isinstance(name, str | bytes | tuple):
            raise CrossedError(
                f"{role} must be the name of a column, not a {type(name).__name__}. Pass the table "
                "first and then the names, as in fit(table, 'user', 'item', 'rating')."
            )
    kinds = Kind.LABEL, Kind.LABEL, Kind.NUMBER
    return [Column(*column) for column in zip(names, kinds, ROLES, strict=False)]


def spelt(wanted: Wanted, names: Sequence[Hashable]) -> tuple[Column, ...]:
    """The wanted columns under the names that they were found by."""
    return tuple(column.named(name) for column, name in zip(wanted, names, strict=True))


def of_kind(kind: Kind, wanted: Wanted, items: Iterable[_T]) -> tuple[_T, ...]:
    """Of one item for each wanted column, those for the columns of this kind."""
    return tuple(item for column, item in zip(wanted, items, strict=True) if column.kind is kind)


def fold(name: Hashable) -> str:
    """A name without its stray spaces and letter case."""
    return " ".join(str(name).split()).casefold()


def choose(
    columns: Sequence[Hashable], wanted: Wanted, index: Sequence[Hashable] = (), where: str = ""
) -> list[int]:
    """The position of each wanted column in `columns` followed by `index`.

    A role without a name takes the column called like the role. Failing that, if just as many
    columns are left as roles, they are taken in order.
    """
    names = [*columns, *index]
    found = {i: find(c.name, names, where) for i, c in enumerate(wanted) if c.name is not None}
    for one, other in combinations((i for i in found if wanted[i].role), 2):
        if found[one] == found[other]:
            raise CrossedError(
                f"Column {names[found[one]]!r} is named as both {wanted[one].role} and "
                f"{wanted[other].role}. Name a different column for each."
            )
    open_roles = [role for role in range(len(wanted)) if role not in found]
    free = [i for i in range(len(names)) if i not in found.values()]
    for role in open_roles:
        called = [i for i in free if fold(names[i]) == wanted[role].role]
        if len(called) == 1:
            found[role] = called[0]
    if open_roles := [role for role in open_roles if role not in found]:
        free = [i for i in free if i not in found.values()]
        plain = [i for i in free if i < len(columns)]
        left = plain if len(plain) == len(open_roles) else [*free[len(plain) :], *plain]
        if len(left) != len(open_roles):
            error = UnnamedColumnsError(
                f"Cannot tell which columns to use among {_listing(names)}. Name them with "
                f"{', '.join(f'{wanted[role].role}=' for role in open_roles)}. {WIDE_TABLES}"
            )
            error.names = names
            raise error
        found.update(zip(open_roles, left, strict=True))
    return [found[role] for role in range(len(wanted))]


def find(name: Hashable, names: Sequence[Hashable], where: str = "") -> int:
    """The position of the column so named, or else so named but for spaces and case."""
    exact = [i for i, other in enumerate(names) if other == name]
    matches = exact or [i for i, other in enumerate(names) if fold(other) == fold(name)]
    if len(matches) == 1:
        if not exact:
            _check_no_twin(name, names[matches[0]], names)
        return matches[0]
    if matches:
        raise CrossedError(
            f"The name {name!r} fits {len(matches)} columns{where}: "
            f"{_listing([names[i] for i in matches])}. Give them different names."
        )
    spellings = {fold(other): other for other in names}
    near = get_close_matches(fold(name), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[near[0]]!r}?" if near else ""
    raise MissingColumnError(
        f"There is no column {name!r}{where}.{hint} The columns are {_listing(names)}."
    )


def _check_no_twin(name: Hashable, match: Hashable, names: Sequence[Hashable]) -> None:
    """DuckDB reads the columns hwy and HWY as hwy and HWY_1, so HWY must not be taken for hwy."""
    for other in names:
        numbered = re.fullmatch(r"(.*)_\d+", str(other))
        if numbered and numbered[1] != match and fold(numbered[1]) == fold(name):
            raise CrossedError(
                f"There is no column {name!r}, which could mean {match!r} or {other!r}: DuckDB "
                "numbers names that differ only by case. Write the one that you mean."
            )


def _listing(names: Sequence[Hashable]) -> str:
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return (", ".join(map(repr, names[:_MAX_LISTED])) or "(none)") + more
