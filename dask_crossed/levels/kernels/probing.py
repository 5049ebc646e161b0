"""An open-addressing table from 64-bit words to codes, and the check that strings are equal.

A slot is (word, code + 1), so that zeroed memory is an empty table.
"""

import numpy as np
from numpy.typing import NDArray

from dask_crossed.arrays import Bytes, Codes, Ints, Item
from dask_crossed.engine.jit import inline, kernel
from dask_crossed.engine.machine import AHEAD, Index, Word, load_word, prefetch
from dask_crossed.levels.kernels.hashing import last_word, mix

NEW = -1


@inline
def _home(slots: Ints, word: Index) -> Word:
    return mix(word) & np.uint64(len(slots) - 1)


@inline
def _slot(slots: Ints, words: Ints, i: int) -> Word:
    """The slot that holds `words[i]`, or the empty one where it belongs."""
    prefetch(slots, _home(slots, words[min(i + AHEAD, len(words) - 1)]))
    word = words[i]
    slot = _home(slots, word)
    while slots[slot, 1] != 0 and slots[slot, 0] != word:
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return slot


@kernel
def insert(
    slots: Ints, known: Ints, size: int, words: Ints, start: int, codes: Codes
) -> tuple[int, int]:
    """Code the words from `start` on, adding new ones to `known` until it is full.

    Returns where it stopped and how many words are known.
    """
    for i in range(start, len(words)):
        slot = _slot(slots, words, i)
        if slots[slot, 1] == 0:
            if size == len(known):
                return i, size
            known[size] = slots[slot, 0] = words[i]
            size += 1
            slots[slot, 1] = size
        codes[i] = slots[slot, 1] - 1
    return len(words), size


@kernel
def find(slots: Ints, words: Ints) -> Codes:
    """The code of each word, or NEW."""
    codes = np.empty(len(words), np.int32)
    for i in range(len(words)):
        codes[i] = slots[_slot(slots, words, i), 1] - 1
    return codes


@kernel
def insert_small(
    direct: Codes, known: Ints, size: int, words: Ints, start: int, codes: Codes
) -> tuple[int, int]:
    """As `insert`, where each word is its own slot. It also stops at a word beyond the slots."""
    for i in range(start, len(words)):
        prefetch(direct, words[min(i + AHEAD, len(words) - 1)])
        slot = np.uint64(words[i])
        if slot >= np.uint64(len(direct)):
            return i, size
        if direct[slot] == 0:
            if size == len(known):
                return i, size
            known[size] = words[i]
            size += 1
            direct[slot] = size
        codes[i] = direct[slot] - 1
    return len(words), size


@kernel
def find_small(direct: Codes, words: Ints) -> Codes:
    """As `find`, where each word is its own slot."""
    codes = np.empty(len(words), np.int32)
    for i in range(len(words)):
        slot = np.uint64(words[i])
        codes[i] = direct[slot] - 1 if slot < np.uint64(len(direct)) else NEW
    return codes


@kernel
def pick(values: NDArray[Item], picks: Codes) -> NDArray[Item]:
    """`values[picks]`, several times as fast as NumPy for 32-bit picks."""
    out = np.empty(len(picks), values.dtype)
    for i in range(len(picks)):
        out[i] = values[np.uint32(picks[i])]
    return out


@kernel
def keep_new(
    kept_offsets: Ints, kept: Bytes, size: int, offsets: Ints, data: Bytes, codes: Codes
) -> None:
    """Append the string behind each code from `size` up, which first appear in order."""
    for i in range(len(codes)):
        if codes[i] == size:
            end = kept_offsets[size]
            for k in range(offsets[i], offsets[i + 1]):
                kept[end] = data[k]
                end += 1
            size += 1
            kept_offsets[size] = end


@kernel
def mismatches(kept_offsets: Ints, kept: Bytes, offsets: Ints, data: Bytes, codes: Codes) -> Ints:
    """Positions of the strings that differ from the one kept under their code."""
    found = np.empty(len(codes), np.int64)
    count, last = 0, np.uint64(len(codes) - 1)
    for i in range(len(codes)):
        prefetch(kept_offsets, codes[min(np.uint64(i + 4 * AHEAD), last)])
        soon = np.uint64(codes[min(np.uint64(i + 2 * AHEAD), last)] + 1)
        prefetch(kept, kept_offsets[soon] - 8)
        if codes[i] == NEW:
            continue
        code = np.uint64(codes[i])
        mine, my_end = offsets[i], offsets[i + 1]
        theirs, their_end = kept_offsets[code], kept_offsets[code + np.uint64(1)]
        same = my_end - mine == their_end - theirs
        same = same and last_word(data, mine, my_end) == last_word(kept, theirs, their_end)
        while same and mine + 8 < my_end:
            same = load_word(data, mine) == load_word(kept, theirs)
            mine += 8
            theirs += 8
        if not same:
            found[count] = i
            count += 1
    return found[:count]
