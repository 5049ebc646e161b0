"""How segments are named, and what is said of many at once."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence

import pyarrow as pa

from dask_crossed.errors import first_names

_MOST_QUOTED = 3


def labels_of(table: pa.Table) -> list[Hashable]:
    """Each line's label: a value, or a tuple of them if there are several columns."""
    columns = [column.to_pylist() for column in table.columns]
    return list(zip(*columns, strict=True)) if columns[1:] else columns[0]


def parts_of(label: Hashable) -> tuple[Hashable, ...]:
    """One value for each entry of `by`."""
    return label if isinstance(label, tuple) else (label,)


def named(by: Sequence[str], label: Hashable) -> str:
    """As in ``country='LU', week(ts)=2026-01-05``."""
    shown = (repr(part) if isinstance(part, str) else str(part) for part in parts_of(label))
    return ", ".join(f"{name}={part}" for name, part in zip(by, shown, strict=True))


def examples(by: Sequence[str], messages: Mapping[Hashable, str | Sequence[str]]) -> str:
    """The first few distinct messages, each with the segments that have it."""
    having = defaultdict(list)
    for label, some in messages.items():
        for message in [some] if isinstance(some, str) else some:
            having[message].append(named(by, label))
    quoted = [f"For {first_names(names)}: {message}" for message, names in having.items()]
    more = len(quoted) - _MOST_QUOTED
    return " ".join([*quoted[:_MOST_QUOTED], *[f"And {more:,} more."] * (more > 0)])


def on_failures(by: Sequence[str], failures: Mapping[Hashable, str], count: int) -> Iterator[str]:
    """If some of so many segments have no model."""
    if failures:
        yield (
            f"{len(failures):,} of {count:,} segments could not be fitted; see .failures. "
            + examples(by, failures)
        )


def on_warnings(
    by: Sequence[str], warnings: Mapping[Hashable, Sequence[str]], count: int, hint: str = ""
) -> Iterator[str]:
    """If some of so many segments gave warnings."""
    if warnings:
        yield f"{len(warnings):,} of {count:,} segments gave warnings{hint}. " + examples(
            by, warnings
        )
