"""Which columns play the row, the column and the value."""

from collections.abc import Hashable, Sequence
from difflib import get_close_matches
from itertools import combinations

from dask_crossed.errors import CrossedError

ROLES = ("row", "col", "value")

# A name or None for each role; pairs to predict have only the first two roles.
Wanted = Sequence[Hashable | None]


def fold(name: Hashable) -> str:
    """A name without its stray spaces and letter case."""
    return " ".join(str(name).split()).casefold()


def choose(
    columns: Sequence[Hashable], wanted: Wanted, index: Sequence[Hashable] = ()
) -> list[int]:
    """The position of each role in `columns` followed by `index`.

    A role without a name takes the column called like the role. Failing that, if just as many
    columns are left as roles, they are taken in order.
    """
    names = [*columns, *index]
    found = {role: find(name, names) for role, name in enumerate(wanted) if name is not None}
    for one, other in combinations(found, 2):
        if found[one] == found[other]:
            raise CrossedError(
                f"Column {names[found[one]]!r} is named as both {ROLES[one]} and {ROLES[other]}. "
                "Name a different column for each."
            )
    open_roles = [role for role in range(len(wanted)) if role not in found]
    free = [i for i in range(len(names)) if i not in found.values()]
    for role in open_roles:
        called = [i for i in free if fold(names[i]) == ROLES[role]]
        if len(called) == 1:
            found[role] = called[0]
    if open_roles := [role for role in open_roles if role not in found]:
        free = [i for i in free if i not in found.values()]
        plain = [i for i in free if i < len(columns)]
        left = plain if len(plain) == len(open_roles) else [*free[len(plain) :], *plain]
        if len(left) != len(open_roles):
            raise CrossedError(
                f"Cannot tell which columns to use among {_listing(names)}. Name them with "
                f"{', '.join(ROLES[role] + '=' for role in open_roles)}."
            )
        found.update(zip(open_roles, left, strict=True))
    return [found[role] for role in range(len(wanted))]


def find(name: Hashable, names: Sequence[Hashable], where: str = "") -> int:
    """The position of the column so named, or else so named but for spaces and case."""
    exact = [i for i, other in enumerate(names) if other == name]
    matches = exact or [i for i, other in enumerate(names) if fold(other) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise CrossedError(
            f"The name {name!r} fits {len(matches)} columns{where}: "
            f"{_listing([names[i] for i in matches])}. Give them different names."
        )
    spellings = {fold(other): other for other in names}
    near = get_close_matches(fold(name), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[near[0]]!r}?" if near else ""
    raise CrossedError(
        f"There is no column {name!r}{where}.{hint} The columns are {_listing(names)}."
    )


def _listing(names: Sequence[Hashable]) -> str:
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return (", ".join(map(repr, names[:30])) or "(none)") + more
