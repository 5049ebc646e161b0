"""What either estimator reports in the same way: shared sentences, and figures as plain values."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from dask_crossed.errors import CrossedError

FEW_LEVELS = 30

_T = TypeVar("_T")
_Gap = TypeVar("_Gap")


def on_dropped(count: int, lacking: str) -> Iterator[str]:
    """If records were left out."""
    if count:
        records, were = ("record", "was") if count == 1 else ("records", "were")
        yield f"{count:,} {records} with {lacking} {were} dropped."


def on_few_levels(n_levels: Mapping[str, int]) -> Iterator[str]:
    """If variances rest on few levels."""
    few = [f"of {name}, only {count}" for name, count in n_levels.items() if count < FEW_LEVELS]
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
