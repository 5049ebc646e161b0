"""Record k as a pure function of k and a seed, so that any stretch can be made on its own."""

import numpy as np

from dask_crossed.arrays import Floats, Ints
from dask_crossed.engine.jit import inline, kernel
from dask_crossed.engine.machine import Index
from dask_crossed.levels.kernels.hashing import mix

_ROUNDS = 6
_STEP = np.uint64(0x9E3779B97F4A7C15)


@inline
def _uniform(counter: Index, key: Index) -> float:
    """A number strictly between 0 and 1."""
    bits = mix(mix(np.uint64(counter) * _STEP) ^ np.uint64(key))
    return float(np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def uniforms(counters: Ints, key: int) -> Floats:
    """A uniform draw for each counter; equal counters draw alike."""
    out = np.empty(len(counters))
    for i in range(len(counters)):
        out[i] = _uniform(counters[i], key)
    return out


@kernel
def spells(records: Ints, n_rows: int, moves: float, key: int) -> Ints:
    """For each of a run of records, the one at which its row last moved, or else its first."""
    out = records.copy()
    for i in range(len(out)):
        while out[i] >= n_rows and _uniform(out[i], key) >= moves:
            if i >= n_rows:
                out[i] = out[i - n_rows]
                break
            out[i] -= n_rows
    return out


@kernel
def permute(positions: Ints, size: int, key: int) -> Ints:
    """A random permutation of range(size), at these positions.

    A Feistel network permutes the smallest square that holds the range; a result outside the
    range is permuted again.
    """
    side = int(np.sqrt(size)) + 1
    out = np.empty(len(positions), np.int64)
    for i in range(len(positions)):
        left, right = positions[i] // side, positions[i] % side
        while True:
            for turn in range(_ROUNDS):
                moved = left + int(_uniform(right * _ROUNDS + turn, key) * side)
                left = right
                right = moved - side if moved >= side else moved
            out[i] = left * side + right
            if out[i] < size:
                break
    return out


@inline
def _rank(curve: Floats, share: float) -> float:
    """How many of the most popular levels hold this share of the weight."""
    position = share * (len(curve) - 1)
    knot = min(int(position), len(curve) - 2)
    return float(curve[knot] + (position - knot) * (curve[knot + 1] - curve[knot]))


@kernel
def spread(slots: Ints, sizes: Ints, draws: Floats, curve: Floats) -> Ints:
    """A column for slot s of a row with n slots, drawn from the s-th of n bands of equal weight.

    The bands do not overlap, so a row's columns differ; as `curve` is convex, none is empty.
    """
    out = np.empty(len(slots), np.int64)
    for i in range(len(slots)):
        slot, size = slots[i], sizes[i]
        first = max(slot, int(_rank(curve, slot / size)))
        last = max(slot, int(_rank(curve, (slot + 1) / size)) - 1)
        out[i] = max(first, min(int(_rank(curve, (slot + draws[i]) / size)), last))
    return out
