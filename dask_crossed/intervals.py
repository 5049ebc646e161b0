"""Critical values, and confidence intervals for variances and for their shares."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError, warn

# Beyond this many levels, the floor on a variance's error fades.
_MANY_LEVELS = 100
# A level of coverage below this was probably meant as its complement.
_LOW_COVERAGE = 0.25


class Support(NamedTuple):
    """What a variance rests on: how many levels, and the degrees of freedom of its error."""

    levels: float
    freedom: float


def check_level(level: float) -> float:
    """A user's level of coverage. A low one may be meant as statsmodels' alpha, so it warns."""
    quantile(level)  # which refuses what is no level
    if level < _LOW_COVERAGE:
        warn(
            f"level={level:g} asks for intervals that cover {level:.0%} of the time. For the usual "
            f"kind, give level={1 - level:g}."
        )
    return level


def quantile(level: float, freedom: float = math.inf) -> float:
    """The critical value of a two-sided interval: Student's, or by default the normal's."""
    if isinstance(level, str | None) or not 0 < level < 1:
        raise CrossedError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if math.isinf(freedom) else special.stdtrit(freedom, tail))


def variance_interval(
    estimate: float, error: float, support: Support, level: float
) -> tuple[float, float]:
    """The interval of a scaled chi-squared variable, less a constant, that has this error.

    That is what a variance is in a balanced design: a mean square less the noise in it. The
    constant is 0, as in Satterthwaite's interval, unless the error is too large for that with so
    many levels. Then the lower end can be 0, and the upper end stays finite.
    """
    spare = max(support.levels - 1, 1)
    # A few levels that happen to be alike give a small error too, so it is at least a Gaussian's.
    error = max(error, estimate * math.sqrt(2 / spare * min(1, _MANY_LEVELS / spare)))
    error *= quantile(level, support.freedom) / quantile(level)
    if not error:
        return estimate, estimate
    freedom = max(2 * (estimate / error) ** 2, min(support.freedom, spare), 2)
    ratios = freedom / special.chdtri(freedom, [(1 - level) / 2, (1 + level) / 2])
    lower, upper = estimate + error * math.sqrt(freedom / 2) * (ratios - 1)
    return min(max(float(lower), 0.0), estimate), float(upper)


def share_intervals(
    totals: Floats, covariance: Floats, support: Callable[[int, Floats], Support], level: float
) -> Floats:
    """Each variance's share of their sum, with its error by the delta method and its interval.

    `support` is given the variance that moves a share most, and the share's gradient.
    """
    rows = []
    for unit, share in zip(np.eye(len(totals)), totals / totals.sum(), strict=True):
        gradient = (unit - share) / totals.sum()
        error = math.sqrt(max(gradient @ covariance @ gradient, 0))
        rests_on = support(int(np.argmax(gradient**2 * np.diag(covariance))), gradient)
        rows.append([share, error, *_share_interval(share, error, rests_on, level)])
    return np.array(rows)


def _share_interval(
    share: float, error: float, support: Support, level: float
) -> tuple[float, float]:
    """That of the share's odds, or of its complement's if that is smaller."""
    if share > 0.5:
        lower, upper = _share_interval(1 - share, error, support, level)
        return min(1 - upper, share), max(1 - lower, share)
    lower, upper = variance_interval(share / (1 - share), error / (1 - share) ** 2, support, level)
    return min(lower / (1 + lower), share), max(upper / (1 + upper), share)
