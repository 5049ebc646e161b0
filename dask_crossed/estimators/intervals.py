"""Confidence intervals for variances and for their shares."""

import math

from scipy import special

from dask_crossed.errors import CrossedError


def quantile(level: float, freedom: float = math.inf) -> float:
    """How many standard errors a two-sided interval reaches."""
    if not 0 < level < 1:
        raise CrossedError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if math.isinf(freedom) else special.stdtrit(freedom, tail))


def wald_interval(estimate: float, reach: float) -> tuple[float, float]:
    """The symmetric interval, cut at 0."""
    return max(estimate - reach, 0.0), estimate + reach


def log_interval(estimate: float, reach: float) -> tuple[float, float]:
    """The interval for a variance whose symmetric interval would go `reach` to either side.

    Far from 0 it is symmetric in the logarithm. That scale breaks down near 0, so as the reach
    goes from half the estimate to all of it the lower end fades to 0, and beyond that the upper
    end grows no faster than the reach.
    """
    if not reach:
        return estimate, estimate
    if reach >= estimate:
        return 0.0, estimate + reach * (math.e - 1)
    ratio = reach / estimate
    return estimate * math.exp(-ratio) * min(2 * (1 - ratio), 1), estimate * math.exp(ratio)


def share_interval(share: float, reach: float) -> tuple[float, float]:
    """The same construction for the odds of a share, or of its complement if that is smaller."""
    if share > 0.5:
        lower, upper = share_interval(1 - share, reach)
        return 1 - upper, 1 - lower
    lower, upper = log_interval(share / (1 - share), reach / (1 - share) ** 2)
    return min(lower / (1 + lower), share), max(upper / (1 + upper), share)
