"""Finding the few hashes that may recur among many, with two bits for each slot of a table."""

import numpy as np

from dask_crossed.arrays import Ints, Mask
from dask_crossed.engine.jit import kernel
from dask_crossed.engine.machine import AHEAD, prefetch


@kernel
def may_recur(words: Ints) -> Mask:
    """True for every hash that comes twice, and for at most one in sixteen of the others."""
    size = 64
    while 2 * size < len(words):
        size *= 2
    # An entry has 32 slots: a bit for "seen" in its lower half, and for "seen again" in its upper.
    table, last = np.zeros(size, np.uint64), len(words) - 1
    one, half, entries = np.uint64(1), np.uint64(32), np.uint64(size - 1)
    for i in range(len(words)):
        prefetch(table, np.uint64(words[min(i + AHEAD, last)]) & entries)
        entry = np.uint64(words[i]) & entries
        bit = one << (np.uint64(words[i]) >> np.uint64(59))
        table[entry] |= bit | (table[entry] & bit) << half
    out = np.empty(len(words), np.bool_)
    for i in range(len(words)):
        prefetch(table, np.uint64(words[min(i + AHEAD, last)]) & entries)
        entry = np.uint64(words[i]) & entries
        bit = one << (np.uint64(words[i]) >> np.uint64(59))
        out[i] = (table[entry] >> half) & bit != 0
    return out
