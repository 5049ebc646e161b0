"""Any stretch of simulated records: its cells, covariates, effects and responses."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dask_crossed.arrays import Floats, Ints
from dask_crossed.simulation import kernels
from dask_crossed.simulation.market import Market
from dask_crossed.simulation.responses import ResponseLaw

_KNOTS = 4096

RESIDUAL = ""  # which no factor can be called

# Quantile functions with mean 0 and variance 1.
_QUANTILES: dict[str, Callable[[Floats], Floats]] = {
    "normal": ndtri,
    "laplace": lambda u: np.sign(0.5 - u) * np.log(2 * np.minimum(u, 1 - u)) / math.sqrt(2),
    "uniform": lambda u: (u - 0.5) * math.sqrt(12),
    "exponential": lambda u: -np.log(u) - 1,
}


@dataclass(frozen=True)
class Pattern:
    """n distinct cells in random order, with log-normal popularity of spread `skew`."""

    n_rows: int
    n_cols: int
    n: int
    skew: tuple[float, float]
    keys: tuple[int, ...]

    def cells(self, records: Ints) -> tuple[Ints, Ints]:
        """The row and the column of these records."""
        if not any(self.skew):
            cells = kernels.permute(records, self.n_rows * self.n_cols, self.keys[0])
            return cells // self.n_cols, cells % self.n_cols
        rows, slots, sizes = self._rows(kernels.permute(records, self.n, self.keys[0]))
        curve = self.n_cols * ndtr(ndtri(np.linspace(0, 1, _KNOTS + 1)) - self.skew[1])
        cols = kernels.spread(slots, sizes, kernels.uniforms(records, self.keys[1]), curve)
        # So far both are ranks by popularity.
        return (
            kernels.permute(rows, self.n_rows, self.keys[2]),
            kernels.permute(cols, self.n_cols, self.keys[3]),
        )

    def _rows(self, positions: Ints) -> tuple[Ints, Ints, Ints]:
        """For each position: its row, its slot in that row, and the row's size."""
        edges, totals = self._classes()
        ends = np.cumsum(totals)
        band = np.searchsorted(ends, positions, side="right")
        members = np.diff(edges)[band]
        slots, within = np.divmod(positions - (ends - totals)[band], members)
        size, larger = np.divmod(totals[band], members)
        return edges[band] + within, slots, size + (within < larger)

    def _classes(self) -> tuple[Ints, Ints]:
        """Rows in classes of like popularity, and the records of each class: n in all."""
        ranks = self.n_rows * ndtr(np.linspace(-7, 7, _KNOTS))
        edges = np.unique(np.concatenate([[0], ranks.round(), [self.n_rows]]).astype(np.int64))
        members = np.diff(edges)
        weights = np.maximum(np.diff(ndtr(ndtri(edges / self.n_rows) + self.skew[0])), 1e-100)
        totals = members * (self.n >= self.n_rows)  # every row appears, if there are records enough
        while left := self.n - int(totals.sum()):
            room = members * self.n_cols - totals
            shares = np.cumsum(weights * (room > 0))
            extra = np.diff((shares / shares[-1] * left).round().astype(np.int64), prepend=0)
            totals += np.minimum(extra, room)
        return edges, totals


class Effect(NamedTuple):
    """How one factor's effects, or the residuals, are drawn."""

    variance: float
    shape: str
    key: int


class Arms(NamedTuple):
    """The arms of an experiment, with what each adds to η. A row's records share one arm."""

    effects: Mapping[str, float]
    key: int

    def assigned(self, rows: Ints) -> tuple["pd.Categorical[str]", Floats]:
        """Each record's arm, and that arm's effect."""
        codes = (kernels.uniforms(rows, self.key) * len(self.effects)).astype(np.int64)
        names = pd.Categorical.from_codes(codes, pd.Index(list(self.effects)))
        return names, np.array(list(self.effects.values()), float)[codes]


@dataclass(frozen=True)
class Draw:
    """Makes the records between two positions. The keys stand for seeds."""

    pattern: Pattern | Market
    mean: float
    effects: Mapping[str, Effect]
    n_levels: Mapping[str, int]
    coefficients: Sequence[float]
    slopes: Mapping[str, tuple[float, float]]
    key: int
    arms: Arms | None
    law: ResponseLaw

    @property
    def no_records(self) -> pd.DataFrame:
        """The columns and their types."""
        types: dict[str, object] = {"row": "int64", "col": "int64", "value": self.law.dtype}
        types |= dict.fromkeys(self.n_levels, "int64") | dict.fromkeys(self.covariates, "float64")
        if self.arms:
            types["arm"] = pd.CategoricalDtype(list(self.arms.effects))
        if isinstance(self.pattern, Market):
            types["period"] = "int64"
        return pd.DataFrame(columns=list(types)).astype(types)

    @property
    def covariates(self) -> list[str]:
        return [f"x{j + 1}" for j in range(len(self.coefficients))]

    def __call__(self, bounds: tuple[int, int]) -> pd.DataFrame:
        records = np.arange(*bounds, dtype=np.int64)
        keys = itertools.count(self.key)
        quantiles, period = {}, {}
        if isinstance(self.pattern, Market):
            own_keys = self.effects["row"].key, self.effects["col"].key
            rows, cols, quantiles["col"] = self.pattern.cells(records, *own_keys)
            period["period"] = records // self.pattern.n_rows
        else:
            rows, cols = self.pattern.cells(records)
        further = {
            name: (kernels.uniforms(records, next(keys)) * count).astype(np.int64)
            for name, count in self.n_levels.items()
        }
        x = {name: _standard("normal", records, next(keys)) for name in self.covariates}
        counters = {"row": rows, "col": cols, RESIDUAL: records, **further}
        values = np.zeros(len(records))
        for name, (variance, shape, key) in self.effects.items():
            is_given = name in quantiles
            unit = (
                _QUANTILES[shape](quantiles[name])
                if is_given
                else _standard(shape, counters[name], key)
            )
            values += math.sqrt(variance) * unit
            if name in self.slopes:
                variance, r = self.slopes[name]
                own = _standard(shape, counters[name], next(keys))
                values += math.sqrt(variance) * (r * unit + math.sqrt(1 - r * r) * own) * x["x1"]
        for coefficient, column in zip(self.coefficients, x.values(), strict=True):
            values += coefficient * column
        arm = {}
        if self.arms:
            arm["arm"], shifts = self.arms.assigned(rows)
            values += shifts
        responses = self.law.draw(self.mean + values, records, self.effects[RESIDUAL].key)
        columns = {"row": rows, "col": cols, "value": responses, **further, **x, **arm, **period}
        return pd.DataFrame(columns, pd.RangeIndex(*bounds))


def _standard(shape: str, counters: Ints, key: int) -> Floats:
    return _QUANTILES[shape](kernels.uniforms(counters, key))
