"""What every estimator reports in the same way: shared sentences, and figures as plain values."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count
from typing import Any, TypeVar

import numpy as np

from dask_crossed.errors import CrossedError

FEW_LEVELS = 30

_T = TypeVar("_T")
_Gap = TypeVar("_Gap")


def on_dropped(n: int, lacking: str) -> Iterator[str]:
    """If records were left out."""
    if n:
        records, were = ("record", "was") if n == 1 else ("records", "were")
        yield f"{n:,} {records} with {lacking} {were} dropped."


def on_incomplete(n: int, weights: str | None, columns: list[str] | None) -> Iterator[str]:
    """The same for a formula's records, with the columns that had the gaps."""
    lacking = "a missing entry or a weight of 0" if weights else "a missing entry"
    gaps = f" The gaps are in {', '.join(columns)}." if columns else ""
    return (note + gaps for note in on_dropped(n, lacking))


def on_few_levels(n_levels: Mapping[str, int]) -> Iterator[str]:
    """If variances rest on few levels."""
    few = [f"of {name}, only {n}" for name, n in n_levels.items() if n < FEW_LEVELS]
    if few:
        rough = (
            "their variances and the errors of those are"
            if few[1:]
            else "its variance and that variance's standard error are both"
        )
        yield f"There are few levels {', and '.join(few)}, so {rough} rough."


def available(compute: Callable[[], _T], otherwise: _Gap) -> _T | _Gap:
    """A figure, or a stand-in if this fit cannot give it. The notes say why."""
    try:
        return compute()
    except CrossedError:
        return otherwise


def plain(value: object) -> Any:
    """The same in the types that JSON can hold, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def distinct(names: Iterable[str]) -> list[str]:
    """The names, with ".1", ".2" and so on after any that repeats an earlier one, as in R."""
    given = list(names)
    taken, found = set(given), dict[str, None]()
    for name in given:
        numbered = (f"{name}.{i}" for i in count(1))
        free = next(x for x in numbered if x not in taken) if name in found else name
        taken.add(free)
        found[free] = None
    return list(found)
