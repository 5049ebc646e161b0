"""P-values and critical values that allow for several comparisons at once.

SciPy has the studentised range, but integrates afresh for each value, and takes minutes for the
pairs of a few dozen levels. Here the range of k normals is tabulated once, and averaged over the
estimated standard deviation.
"""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from dask_crossed.arrays import Floats, Ints

# Beyond this range of normals, the tail is below 1e-250.
_WIDEST = 50.0
# The logarithm of the estimated standard deviation, in its own standard deviations.
_SCORES = np.arange(-60, 9, 0.125)
_MOST_FREEDOM = 1e10
_MOST_EXACT = 16
_BATCH = 256


def adjusted(
    adjust: str | None, statistics: Floats, freedoms: Floats, n_means: Ints, level: float
) -> tuple[Floats, Floats]:
    """The p-values and critical values of t statistics: a row for each family, with NaN in gaps."""
    has_test = ~np.isnan(statistics)
    counts = np.maximum(has_test.sum(axis=1, keepdims=True), 1)
    p_values = 2 * special.stdtr(freedoms, -abs(statistics))
    if adjust == "holm":
        order = np.argsort(p_values, axis=1)
        steps = np.take_along_axis(p_values, order, 1) * (counts - np.arange(order.shape[1]))
        np.put_along_axis(p_values, order, np.maximum.accumulate(steps, axis=1), 1)
    elif adjust == "bonferroni":
        p_values *= counts
    # Holm's steps have no intervals of their own, so they take Bonferroni's.
    tails = (1 - level) / 2 / (counts if adjust else 1)
    critical = -special.stdtrit(np.minimum(freedoms, _MOST_FREEDOM), tails)
    for k in np.unique(n_means).tolist() if adjust == "tukey" else ():
        if (at := has_test & (counts > 1) & (n_means == k)[:, None]).any():
            p_values[at] = range_tail(np.sqrt(2) * abs(statistics[at]), k, freedoms[at])
            critical[at] = range_quantile(level, k, freedoms[at]) / np.sqrt(2)
    return np.minimum(p_values, 1), critical


def range_tail(q: Floats, k: int, freedoms: Floats) -> Floats:
    """The chance that the studentised range of k means exceeds q."""
    tails = np.empty(len(q))
    for start in range(0, len(q), _BATCH):
        at = slice(start, start + _BATCH)
        freedom = np.minimum(freedoms[at], _MOST_FREEDOM)[:, None]
        log_s = _SCORES / np.sqrt(2 * freedom)
        weights = special.softmax(freedom * (log_s - np.expm1(2 * log_s) / 2), axis=1)
        ranges = np.minimum(q[at, None] * np.exp(log_s), _WIDEST)
        tails[at] = (weights * np.exp(_log_normal_tail(k)(ranges))).sum(axis=1)
    return np.minimum(tails, 1)


def range_quantile(level: float, k: int, freedoms: Floats) -> Floats:
    """By bisection. Its logarithm is smooth in 1 / df, so a few exact ones serve for many."""
    inverses, positions = np.unique(1 / np.minimum(freedoms, _MOST_FREEDOM), return_inverse=True)
    nodes = inverses
    if len(inverses) > _MOST_EXACT:
        nodes = np.unique(np.geomspace(inverses[0], inverses[-1], 4 * _MOST_EXACT))
    low, high = np.full(len(nodes), -15.0), np.full(len(nodes), 25.0)
    for _ in range(36):
        middle = (low + high) / 2
        is_low = range_tail(np.exp(middle), k, 1 / nodes) > 1 - level
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    logs = low if nodes is inverses else CubicSpline(nodes, low)(inverses)
    return np.asarray(np.exp(logs)[positions])


@lru_cache(16)
def _log_normal_tail(k: int) -> CubicSpline:
    """Log P(range > w) = log k ∫ φ(z) [Φ(z)^(k−1) − (Φ(z) − Φ(z − w))^(k−1)] dz."""
    w, z = np.linspace(0, _WIDEST, 1001), np.arange(-9, _WIDEST / 2 + 9, 0.1)[:, None]
    largest = np.exp((k - 1) * special.log_ndtr(z) - z**2 / 2)
    with np.errstate(divide="ignore"):
        beyond = -np.expm1((k - 1) * np.log1p(-special.ndtr(z - w) / special.ndtr(z)))
    return CubicSpline(w, np.log((largest * beyond).sum(axis=0) / largest.sum()))
