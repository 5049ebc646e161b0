"""Singletons, cells and connected sets.

A *forest* has each level's parent. A root is its own parent, and the lowest level of its tree.
"""

import numpy as np

from dask_crossed.arrays import Codes, Ints, Mask
from dask_crossed.engine.jit import inline, kernel


@kernel
def survivors(starts: Ints, codes: Codes, is_dropped: Mask, counts: Ints) -> Mask:
    """The records that have no dropped level, and share their absorbed one with another such.

    They are added to their other levels' `counts`.
    """
    is_kept = np.ones(len(codes), np.bool_)
    for i in range(len(starts) - 1):
        size = 0
        for r in range(starts[i], starts[i + 1]):
            for k in range(codes.shape[1]):
                is_kept[r] &= not is_dropped[codes[r, k]]
            size += is_kept[r]
        for r in range(starts[i], starts[i + 1]):
            is_kept[r] &= size > 1
            for k in range(codes.shape[1]):
                counts[codes[r, k]] += is_kept[r]
    return is_kept


@kernel
def cells(starts: Ints, codes: Codes, k: int, size: int) -> tuple[Codes, Ints, Codes]:
    """The fields of `Cells`, for the absorbed group and group k. `size` is above every code."""
    latest = np.full(size, -1, np.int32)
    of_records, own_codes = np.empty(len(codes), np.int32), np.empty(len(codes), np.int32)
    own_starts, count = np.zeros(len(starts), np.int64), 0
    for i in range(len(starts) - 1):
        for r in range(starts[i], starts[i + 1]):
            code = codes[r, k]
            if latest[code] < own_starts[i]:
                latest[code], own_codes[count] = count, code
                count += 1
            of_records[r] = latest[code]
        own_starts[i + 1] = count
    return of_records, own_starts, own_codes[:count]


@inline
def root(forest: Codes, level: int) -> int:
    """That of a level's tree. The path to it is halved on the way."""
    while forest[level] != level:
        forest[level] = forest[forest[level]]
        level = forest[level]
    return level


@inline
def join(forest: Codes, one: int, other: int) -> bool:
    """Join two levels' trees, and say whether they were apart."""
    one, other = root(forest, one), root(forest, other)
    forest[max(one, other)] = min(one, other)
    return one != other


@kernel
def connect(starts: Ints, codes: Codes, forest: Codes) -> None:
    """Join all the levels that each absorbed level meets. Then every parent is a root."""
    for i in range(len(starts) - 1):
        for r in range(starts[i], starts[i + 1]):
            for k in range(codes.shape[1]):
                if codes[r, k] != codes[starts[i], 0]:
                    join(forest, codes[r, k], codes[starts[i], 0])
    for level in range(len(forest)):
        forest[level] = forest[forest[level]]
