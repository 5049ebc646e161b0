"""The covariates, effects and responses of any stretch of simulated records."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dask_crossed.arrays import Floats, Ints
from dask_crossed.simulation import kernels
from dask_crossed.simulation.patterns import Pattern

RESIDUAL = ""  # which no factor can be called

# Quantile functions with mean 0 and variance 1.
_QUANTILES: dict[str, Callable[[Floats], Floats]] = {
    "normal": special.ndtri,
    "laplace": lambda u: np.sign(0.5 - u) * np.log(2 * np.minimum(u, 1 - u)) / math.sqrt(2),
    "uniform": lambda u: (u - 0.5) * math.sqrt(12),
    "exponential": lambda u: -np.log(u) - 1,
}


class Effect(NamedTuple):
    """How one factor's effects, or the residuals, are drawn."""

    variance: float
    shape: str
    key: int


@dataclass(frozen=True)
class Draw:
    """Makes the records between two positions. The keys stand for seeds."""

    pattern: Pattern
    mean: float
    effects: Mapping[str, Effect]
    n_levels: Mapping[str, int]
    coefficients: Sequence[float]
    slopes: Mapping[str, tuple[float, float]]
    key: int

    @property
    def covariates(self) -> list[str]:
        return [f"x{j + 1}" for j in range(len(self.coefficients))]

    def __call__(self, bounds: tuple[int, int]) -> pd.DataFrame:
        records = np.arange(*bounds, dtype=np.int64)
        keys = itertools.count(self.key)
        rows, cols = self.pattern.cells(records)
        further = {
            name: (kernels.uniforms(records, next(keys)) * count).astype(np.int64)
            for name, count in self.n_levels.items()
        }
        x = {name: _standard("normal", records, next(keys)) for name in self.covariates}
        counters = {"row": rows, "col": cols, RESIDUAL: records, **further}
        values = np.zeros(len(records))
        for name, (variance, shape, key) in self.effects.items():
            unit = _standard(shape, counters[name], key)
            values += math.sqrt(variance) * unit
            if name in self.slopes:
                variance, r = self.slopes[name]
                own = _standard(shape, counters[name], next(keys))
                values += math.sqrt(variance) * (r * unit + math.sqrt(1 - r * r) * own) * x["x1"]
        for coefficient, column in zip(self.coefficients, x.values(), strict=True):
            values += coefficient * column
        columns = {"row": rows, "col": cols, "value": self.mean + values, **further, **x}
        return pd.DataFrame(columns, pd.RangeIndex(*bounds))


def _standard(shape: str, counters: Ints, key: int) -> Floats:
    return _QUANTILES[shape](kernels.uniforms(counters, key))
