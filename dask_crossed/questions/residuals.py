"""Residuals against predictions, binned in one pass.

The bins' widths are powers of two, and double until the records fit. So the bins of any two sets of
records can be merged, and the range need not be known beforehand.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.scoring.totals import total
from dask_crossed.sources.inspecting import Frame

_MOST_BINS = 200
_PIECE_RECORDS = 1 << 20
_AXES = ["column", "row"]


@dataclass(frozen=True)
class ResidualBins:
    """The occupied bins.

    Attributes
    ----------
    widths
        In the prediction and in the residual.
    sums
        By `column` and `row`: `n`, and the sums of `prediction`, `residual` and its `square`.
    """

    widths: Floats
    sums: pd.DataFrame

    @classmethod
    def of(cls, scores: pd.DataFrame) -> Self:
        scores = scores.dropna()
        scores = scores[scores["n"] > 0] if "n" in scores else scores.assign(n=1)
        figures = scores[["prediction", "residual"]].to_numpy(float)
        spans = np.ptp(figures, axis=0) if len(figures) else np.zeros(2)
        finest = np.maximum(abs(figures).max(axis=0, initial=0) * 1e-12, 1e-100)
        widths = 2 ** np.floor(np.log2(np.maximum(spans / _MOST_BINS, finest)))
        places = dict(zip(_AXES, np.floor(figures / widths).T, strict=True))
        squares = figures[:, 1] ** 2 + scores.get("within", 0)
        sums = scores[["prediction", "residual"]].assign(square=squares)
        return cls._fitted(widths, sums.mul(scores["n"], axis=0).assign(**places, n=scores["n"]))

    def __add__(self, other: Self) -> Self:
        widths = np.maximum(self.widths, other.widths)
        both = [_coarser(bins.sums, widths / bins.widths) for bins in (self, other)]
        return self._fitted(widths, pd.concat(both))

    @classmethod
    def _fitted(cls, widths: Floats, sums: pd.DataFrame) -> Self:
        sums = sums.groupby(_AXES, as_index=False).sum()
        while len(sums) and (wide := np.ptp(sums[_AXES].to_numpy(), axis=0) > _MOST_BINS).any():
            widths, sums = widths * (1 + wide), _coarser(sums, 1.0 + wide)
        return cls(widths, sums.groupby(_AXES, as_index=False).sum())

    def trend(self, count: int) -> pd.DataFrame:
        """`prediction`, `residual` and its `std_error`, in up to `count` bands of like size."""
        columns = self.sums.groupby("column").sum()
        middles = (columns["n"].cumsum() - columns["n"] / 2) / columns["n"].sum()
        bands = columns.groupby(np.floor(middles * count)).sum()
        means = bands.div(bands["n"], axis=0)
        spread = (means["square"] - means["residual"] ** 2).clip(lower=0)
        return means.assign(std_error=np.sqrt(spread / (bands["n"] - 1)))


def binned_residuals(scores: Frame) -> ResidualBins:
    """Of a frame of `prediction` and `residual`.

    A row may stand for `n` records, whose responses have the variance `within` it.
    """
    bins = total("plot-residuals", scores, ResidualBins.of, _PIECE_RECORDS)
    if bins.sums.empty:
        raise CrossedError("There is no complete record to plot. Check the data.")
    return bins


def _coarser(sums: pd.DataFrame, ratios: Floats) -> pd.DataFrame:
    places = np.floor(sums[_AXES].to_numpy(float) / ratios)
    return sums.assign(**dict(zip(_AXES, places.T, strict=True)))
