"""Singletons and connected sets.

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
    for k in range(codes.shape[1]):
        for r in range(len(codes)):
            is_kept[r] &= not is_dropped[np.uint64(codes[r, k])]
    for i in range(len(starts) - 1):
        size = last = 0
        for r in range(starts[i], starts[i + 1]):
            size, last = size + is_kept[np.uint64(r)], r if is_kept[np.uint64(r)] else last
        if size == 1:
            is_kept[last] = False
    for k in range(codes.shape[1]):
        for r in range(len(codes)):
            counts[np.uint64(codes[r, k])] += is_kept[r]
    return is_kept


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
