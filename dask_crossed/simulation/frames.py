"""Simulated responses, as a lazy frame."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import special

from dask_crossed.engine.jit import Floats
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.simulation import kernels
from dask_crossed.simulation.patterns import Pattern

_PARTITION_RECORDS = 1_000_000

# Quantile functions with mean 0 and variance 1.
DISTRIBUTIONS: dict[str, Callable[[Floats], Floats]] = {
    "normal": special.ndtri,
    "laplace": lambda u: np.sign(0.5 - u) * np.log(2 * np.minimum(u, 1 - u)) / math.sqrt(2),
    "uniform": lambda u: (u - 0.5) * math.sqrt(12),
    "exponential": lambda u: -np.log(u) - 1,
}


def simulate(
    n_rows: int,
    n_cols: int,
    n: int,
    *,
    variances: Sequence[float] = (2, 0.5, 1),
    mean: float = 1,
    seed: int | None = None,
    npartitions: int | None = None,
    skew: float | Sequence[float] = 0,
    distribution: str | Sequence[str] = "normal",
) -> dd.DataFrame:
    """Draw records from y = μ + a_i + b_j + e, lazily and in constant memory.

    Parameters
    ----------
    n_rows, n_cols : int
        How many levels there are to draw from. Labels count from 0.
    n : int
        How many cells are observed. They are distinct and come in random order.
    variances : three floats
        Those of the row effects, the column effects and the residuals.
    mean : float
        μ.
    seed : int, optional
        The records depend on it, and not on `npartitions`. Without one, a seed is drawn once.
    npartitions : int, optional
        By default a partition has up to a million records.
    skew : float or two floats
        The standard deviation of the levels' log popularity, for rows and columns. At 0 every cell
        is equally likely; 1 to 2 is like ratings data.
    distribution : {"normal", "laplace", "uniform", "exponential"}, or three of them
        The shape of the effects and the residuals.

    Returns
    -------
    dask.dataframe.DataFrame
        With the columns row, col and value.
    """
    sizes = {"n_rows": n_rows, "n_cols": n_cols, "n": n}
    n_rows, n_cols, n = (_count(name, size) for name, size in sizes.items())
    if not n <= n_rows * n_cols < 2**62:
        raise CrossedError(
            f"Cannot draw n={n:,} distinct cells from {n_rows:,} by {n_cols:,}: the grid must have "
            "at least n cells, and fewer than 2**62."
        )
    variances, skews = _each("variances", variances, 3), _each("skew", skew, 2)
    if not all(0 <= x < math.inf for x in (*variances, *skews, abs(mean))):
        raise CrossedError("The mean must be finite, and variances and skew finite and at least 0.")
    shapes = _each("distribution", distribution, 3)
    for shape in shapes:
        check_choice("distribution", shape, tuple(DISTRIBUTIONS))
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise CrossedError(f"seed must be a whole number from 0 up, not {seed!r}.")
    keys = tuple(np.random.default_rng(seed).integers(2**63, size=7).tolist())
    pattern = Pattern(n_rows, n_cols, n, (float(skews[0]), float(skews[1])), keys[:4])
    draw = _Draw(pattern, float(mean), variances, shapes, keys[4:])
    count = math.ceil(n / _PARTITION_RECORDS) if npartitions is None else npartitions
    count = min(_count("npartitions", count), n)
    edges = [n * i // count for i in range(count + 1)]
    meta = pd.DataFrame({"row": [0], "col": [0], "value": [0.0]})[:0]
    frame: dd.DataFrame = dd.from_map(
        draw,
        list(pairwise(edges)),
        meta=meta,
        divisions=(*edges[:-1], n - 1),
        label="crossed-simulate",
    )
    return frame


@dataclass(frozen=True)
class _Draw:
    pattern: Pattern
    mean: float
    variances: Sequence[float]
    shapes: Sequence[str]
    keys: Sequence[int]

    def __call__(self, bounds: tuple[int, int]) -> pd.DataFrame:
        records = np.arange(*bounds, dtype=np.int64)
        rows, cols = self.pattern.cells(records)
        terms = zip((rows, cols, records), self.variances, self.shapes, self.keys, strict=True)
        values = self.mean + sum(
            math.sqrt(variance) * DISTRIBUTIONS[shape](kernels.uniforms(counters, key))
            for counters, variance, shape, key in terms
        )
        return pd.DataFrame({"row": rows, "col": cols, "value": values}, pd.RangeIndex(*bounds))


def _count(name: str, size: object) -> int:
    if not (isinstance(size, Integral | float) and float(size) >= 1 and float(size) % 1 == 0):
        raise CrossedError(f"{name} must be a whole number from 1 up, not {size!r}.")
    return int(size)


def _each(name: str, given: Any, count: int) -> tuple[Any, ...]:
    values = (given,) * count if np.ndim(given) == 0 else tuple(given)
    if len(values) != count:
        raise CrossedError(f"{name} takes {count} values, not {len(values)}.")
    return values
