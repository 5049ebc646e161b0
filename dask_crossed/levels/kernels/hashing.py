"""Hashes of labels, cells and records.

`hash_bytes`, `mix` and `destinations` decide which shard of a saved model holds a label, so they
are part of the saved format.
"""

import numpy as np

from dask_crossed.arrays import Bytes, Ints
from dask_crossed.engine.jit import inline, kernel
from dask_crossed.engine.machine import Index, Word, load_word

# Strings up to this long never share a hash: their bytes leave the top byte of the state alone, and
# that byte differs for each length.
UNIQUE_BYTES = 7

_ODD = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


@inline
def mix(word: Index) -> Word:
    """Scramble 64 bits, one to one, with SplitMix64's constants."""
    x = np.uint64(word)
    x = (x ^ (x >> np.uint64(30))) * _MIX_1
    x = (x ^ (x >> np.uint64(27))) * _MIX_2
    return x ^ (x >> np.uint64(31))


@inline
def last_word(data: Bytes, start: int, stop: int) -> Word:
    """The last eight bytes of a string, or all that it has, as an integer."""
    size = stop - start
    if size >= 8:
        return load_word(data, stop - 8)
    if stop >= 8 and size > 0:
        return load_word(data, stop - 8) >> np.uint64(64 - 8 * size)
    word = np.uint64(0)
    for k in range(size):
        word |= np.uint64(data[start + k]) << np.uint64(8 * k)
    return word


@kernel
def hash_bytes(offsets: Ints, data: Bytes, salt: int) -> Ints:
    """One hash for each string of an Arrow array. Each salt gives an unrelated function."""
    hashes = np.empty(len(offsets) - 1, np.int64)
    seed = mix(salt + 1)
    for i in range(len(hashes)):
        start, stop = offsets[i], offsets[i + 1]
        state = seed + np.uint64(stop - start) * _ODD
        at = start
        while at + 8 < stop:
            state = mix(state ^ load_word(data, at))
            at += 8
        hashes[i] = mix(state ^ last_word(data, start, stop))
    return hashes


@inline
def _cell_hash(row: Index, col: Index) -> Word:
    return mix((np.uint64(row) + np.uint64(1)) * _ODD + np.uint64(col))


@kernel
def hash_cells(rows: Ints, cols: Ints) -> Ints:
    """One hash for each pair of label words."""
    hashes = np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        hashes[i] = _cell_hash(rows[i], cols[i])
    return hashes


@kernel
def digest(rows: Ints, cols: Ints, bits: Ints, limit: int, small: Ints) -> tuple[Word, int]:
    """A checksum that ignores order. Cell hashes up to `limit` go to `small`, and are counted."""
    checksum, count = np.uint64(0), 0
    for i in range(len(rows)):
        cell = _cell_hash(rows[i], cols[i])
        checksum += mix(cell ^ np.uint64(bits[i]))
        if np.int64(cell) <= limit:
            small[count] = cell
            count += 1
    return checksum, count


@kernel
def destinations(words: Ints, count: int) -> tuple[Ints, Ints]:
    """Positions grouped by the shard that owns their word, and where each group starts."""
    shards = np.empty(len(words), np.int64)
    starts = np.zeros(count + 1, np.int64)
    for i in range(len(words)):
        shards[i] = mix(np.uint64(words[i]) ^ _ODD) % np.uint64(count)
        starts[shards[i] + 1] += 1
    for shard in range(count):
        starts[shard + 1] += starts[shard]
    filled = starts.copy()
    order = np.empty(len(words), np.int64)
    for i in range(len(words)):
        order[filled[shards[i]]] = i
        filled[shards[i]] += 1
    return order, starts
