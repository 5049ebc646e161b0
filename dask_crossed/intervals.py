"""Confidence intervals for variances and for their shares."""

import math
from typing import NamedTuple

from scipy import special

from dask_crossed.errors import CrossedError, warn

_MAX_EXPONENT = 3
_MANY_LEVELS = 200


class Support(NamedTuple):
    """What a variance rests on: how many levels, and the degrees of freedom of its error."""

    levels: float
    freedom: float


def check_level(level: float) -> float:
    """A user's level of coverage, which statsmodels would have as its complement."""
    quantile(level)
    if level < 0.25:
        warn(
            f"level={level:g} asks for intervals that cover {level:.0%} of the time. For the usual "
            f"kind, give level={1 - level:g}."
        )
    return level


def variance_interval(
    estimate: float, error: float, support: Support, level: float
) -> tuple[float, float]:
    """Temporary."""
    least = estimate * least_relative_error(support.levels)
    return log_interval(estimate, error, min(support.freedom, support.levels), level, least)


def quantile(level: float, freedom: float = math.inf) -> float:
    """How many standard errors a two-sided interval reaches."""
    if not 0 < level < 1:
        raise CrossedError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if math.isinf(freedom) else special.stdtrit(freedom, tail))


def wald_interval(estimate: float, reach: float) -> tuple[float, float]:
    """The symmetric interval, cut at 0."""
    return max(estimate - reach, 0.0), estimate + reach


def log_interval(
    estimate: float, error: float, freedom: float, level: float, least_error: float = 0.0
) -> tuple[float, float]:
    """Student's interval on the logarithm of a variance, mended where that scale breaks down.

    As the reach t · error goes from half the estimate to all of it, the lower end fades to 0. The
    upper end is taken on the logarithm of the variance plus a shift, which is 0 unless the error
    is too large to be proportional to the estimate; it uses an error of at least `least_error`.
    """
    t = quantile(level, freedom)
    ratio = t * error / estimate if estimate else math.inf
    lower = estimate * math.exp(-ratio) * min(2 * (1 - ratio), 1) if ratio < 1 else 0.0
    error = max(error, least_error)
    base = max(estimate, error * math.sqrt(freedom) / 2, t * error / _MAX_EXPONENT)
    return lower, estimate + base * math.expm1(t * error / base) if base else 0.0


def least_relative_error(effective_levels: float) -> float:
    """The relative error of a variance of so many effects, with an excess kurtosis of 1/2.

    A few levels that happen to be alike give a small variance and a small jackknife error
    together, and no sign of either. The allowance fades once levels are many.
    """
    return math.sqrt(2.5 * min(1, _MANY_LEVELS / effective_levels) / max(effective_levels - 1, 1))


def share_interval(
    share: float, error: float, support: Support, level: float
) -> tuple[float, float]:
    """The same construction for the odds of a share, or of its complement if that is smaller."""
    if share > 0.5:
        lower, upper = share_interval(1 - share, error, support, level)
        return min(1 - upper, share), max(1 - lower, share)
    lower, upper = log_interval(share / (1 - share), error / (1 - share) ** 2, min(support), level)
    return min(lower / (1 + lower), share), max(upper / (1 + upper), share)
