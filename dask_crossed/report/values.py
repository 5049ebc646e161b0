"""Figures as plain values."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dask_crossed.errors import CrossedError

_T = TypeVar("_T")
_Gap = TypeVar("_Gap")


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
