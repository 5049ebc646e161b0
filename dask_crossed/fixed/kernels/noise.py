"""Noise that depends on a cell's labels alone, so that the order of the records changes nothing."""

import numpy as np
from scipy.special import ndtri

from dask_crossed.arrays import Floats, Ints
from dask_crossed.engine.jit import kernel
from dask_crossed.levels.kernels.hashing import mix

# A draw is one of 2^bits quantiles of the normal, which is ten times as fast as an exact one.
_BITS = 14
NORMAL_QUANTILES = ndtri((np.arange(1 << _BITS) + 0.5) / (1 << _BITS))


@kernel
def draws(words: Ints, salts: Ints, scales: Floats, quantiles: Floats) -> Floats:
    """One of the quantiles for each word and salt, times the word's scale."""
    out = np.empty((len(words), len(salts)))
    for i in range(len(words)):
        for j in range(len(salts)):
            at = mix(words[i] ^ salts[j]) >> np.uint64(64 - _BITS)
            out[i, j] = scales[i] * quantiles[at]
    return out
