"""How many records make a level's effect reliable."""

import math
from numbers import Real

from dask_crossed.errors import CrossedError


def records_needed(signal: float, noise: float, reliability: object) -> float:
    """The least whole n with signal / (signal + noise / n) ≥ reliability: Spearman and Brown's."""
    if not (isinstance(reliability, Real) and 0 < (share := float(reliability)) < 1):
        raise CrossedError(f"reliability must be between 0 and 1, as 0.8 is, not {reliability!r}.")
    if signal <= 0:
        return math.inf
    # 0.8 / (1 − 0.8) is just above 4 in floating point.
    return max(math.ceil(share / (1 - share) * noise / signal * (1 - 1e-12)), 1)
