"""The exponential and the logarithm for kernels, good to the last digit or two.

Numba calls the C library for them, one number at a time. These have no branch and no call, so a
loop that uses them runs in vector instructions.
"""

import math

import numpy as np

from dask_crossed.engine.jit import inline

_LOG_2 = math.log(2)
# Log 2 in two parts. The first is so short that its multiples are exact.
_HEAD, _TAIL = 0.693359375, -2.1219444005469058277e-4
# Adding this rounds to a whole number, and leaves it in the last bits with the exponent's bias.
_ROUNDER = 1.5 * 2**52 + 1023
# The series of exp r, and of 2 atanh(s) / s in s², from the highest power down.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@inline
def exp(x: float) -> float:
    """It levels off beyond ±708, where the true one would leave the range of a float."""
    x = min(max(x, -708.0), 708.0)
    rounded = np.float64(x * (1 / _LOG_2) + _ROUNDER)
    halvings = rounded - _ROUNDER
    rest, total = x - halvings * _HEAD - halvings * _TAIL, 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    return float(total * np.int64(rounded.view(np.int64) << 52).view(np.float64))


@inline
def log1p(x: float) -> float:
    """log(1 + x), for x from 0 to 1."""
    doublings = 1.0 if x > math.sqrt(2) - 1 else 0.0
    ratio, total = (x - doublings) / (x + 2 + doublings), 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (ratio * ratio) + coefficient
    return doublings * _LOG_2 + ratio * total
