"""Clicks, counts, amounts and ratings, drawn given their linear predictor η.

Each is a quantile of its distribution at a uniform draw that belongs to its record, so it does not
depend on which records are made together.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats, Ints
from dask_crossed.errors import CrossedError, check_choice
from dask_crossed.simulation import kernels

# Each family's links, the default first.
LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
    "gamma": ("log",),
    "ordinal": ("logit", "probit"),
}
_WITH_SHAPE = ("negative_binomial", "gamma")
_INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
}
# Above this, SciPy's Poisson distribution function is too rough in its tails to invert.
_LARGEST_MEAN_COUNT = 1e9


@dataclass(frozen=True)
class ResponseLaw:
    """The distribution of a response, given η. Only some families have a shape or thresholds."""

    family: str
    link: str
    shape: float
    thresholds: tuple[float, ...]

    @classmethod
    def checked(
        cls, family: str, link: str | None, shape: float | None, thresholds: Sequence[float] | None
    ) -> Self:
        """From `simulate`'s arguments."""
        check_choice("family", family, list(LINKS))
        link = LINKS[family][0] if link is None else link
        check_choice(f"For family={family!r}, link", link, LINKS[family])
        if shape is not None and family not in _WITH_SHAPE:
            raise CrossedError(f"family={family!r} has no shape. Leave it out.")
        if thresholds is not None and family != "ordinal":
            raise CrossedError(f"family={family!r} has no thresholds. Leave them out.")
        if family in _WITH_SHAPE and not (isinstance(shape, Real) and 0 < float(shape) < math.inf):
            raise CrossedError(f"family={family!r} needs a finite shape above 0, such as shape=2.")
        cuts = np.asarray(() if thresholds is None else thresholds)
        is_list = cuts.ndim == 1 and cuts.size and cuts.dtype.kind in "iuf"
        if family == "ordinal" and not (
            is_list and np.isfinite(cuts).all() and (cuts[1:] > cuts[:-1]).all()
        ):
            raise CrossedError(
                "family='ordinal' needs thresholds: finite numbers that rise, one fewer than there "
                "are ratings."
            )
        return cls(family, link, float(shape or math.nan), tuple(cuts.tolist()))

    @property
    def is_gaussian(self) -> bool:
        return self.family == "gaussian"

    @property
    def dtype(self) -> str:
        return "float64" if self.family in ("gaussian", "gamma") else "int64"

    def draw(self, eta: Floats, records: Ints, key: int) -> Floats | Ints:
        """These records' responses. A Gaussian η holds its residual already."""
        if self.is_gaussian:
            return eta
        inverse, u = _INVERSE_LINKS[self.link], kernels.uniforms(records, key)
        if self.family == "ordinal":
            ratings = np.ones(len(eta), np.int64)
            for threshold in self.thresholds:
                ratings += u > inverse(threshold - eta)
            return ratings
        with np.errstate(over="ignore"):
            means = inverse(eta)
        if self.family == "binomial":
            return (u < means).astype(np.int64)
        if self.family in _WITH_SHAPE:  # a negative binomial is a Poisson whose mean is gamma
            quantiles = special.gammaincinv(self.shape, kernels.uniforms(records, key + 1))
            means *= quantiles / self.shape
        if self.family == "gamma":
            return np.maximum(means, np.finfo(float).tiny)  # a small shape can underflow to 0
        return _poisson_quantiles(u, means)


def _poisson_quantiles(u: Floats, means: Floats) -> Ints:
    """The least k with P(count ≤ k) ≥ u, by steps from the Cornish-Fisher approximation."""
    if means.max() > _LARGEST_MEAN_COUNT:
        raise CrossedError(
            f"A count would have the mean {means.max():.3g}, which is too large to draw. The mean, "
            "the variances and the coefficients are on the log scale, so make them smaller."
        )
    # SciPy's own inverse takes milliseconds for each large mean.
    z = special.ndtri(u)
    counts: Ints = np.maximum(means + np.sqrt(means) * z + (z * z + 2) / 6, 0).astype(np.int64)
    low = high = np.arange(len(u))
    while len(low := low[special.pdtr(counts[low], means[low]) < u[low]]):
        counts[low] += 1
    # Below 0 the distribution function is NaN, which ends the steps there.
    while len(high := high[special.pdtr(counts[high] - 1, means[high]) >= u[high]]):
        counts[high] -= 1
    return counts
