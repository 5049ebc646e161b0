"""Products with Z_aᵀB, a level of the absorbed group at a time.

Level i has the records ``starts[i]:starts[i + 1]``. For each other group, `codes` has the first
row of the record's level in the vectors of effects. `z` has every group's columns side by side, as
wide as `widths` says and times the root of the weight; it is None if they are all just 1. Vectors
have a multiple of four columns.
"""

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints
from dask_crossed.engine.jit import inline, kernel
from dask_crossed.engine.machine import (
    AHEAD,
    Index,
    Size,
    load_panel,
    plus,
    prefetch,
    prefetch_panel,
    store_panel,
)


@inline
def _add_row(out: Floats, i: Index, weight: float, rows: Floats, j: Index) -> None:
    for first in range(0, out.shape[1], 4):
        total = plus(load_panel(out, i, first, (0,)), weight, load_panel(rows, j, first, (0,)))
        store_panel(out, i, first, total)


@inline
def _panel(
    codes: Codes,
    z: Floats | None,
    span: tuple[int, int],
    entries: tuple[int, int, int, int],
    vectors: Floats,
    rows: Floats,
    at: tuple[int, int],
    size: Size,
    gathering: bool,
) -> None:
    """`_exchange` for the one panel of `rows` that starts `at` a row and a column.

    `entries` are a group, one of its effects, and the two columns of z that give the weight.
    """
    row, first = at
    group, effect, own, other = entries
    k = np.uint64(group)
    last = np.uint64(len(codes) - 1)
    held = load_panel(rows, row, first, size)
    for r in range(np.uint64(span[0]), np.uint64(span[1])):
        prefetch_panel(vectors, codes[min(r + np.uint64(AHEAD), last), k] + effect, first, size)
        weight = 1.0 if z is None else z[r, np.uint64(own)] * z[r, np.uint64(other)]
        code = codes[r, k] + effect
        theirs = load_panel(vectors, code, first, size)
        if gathering:
            held = plus(held, weight, theirs)
        else:
            store_panel(vectors, code, first, plus(theirs, weight, held))
    if gathering:
        store_panel(rows, row, first, held)


@inline
def _exchange(
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    span: tuple[int, int],
    vectors: Floats,
    rows: Floats,
    first_row: int,
    gathering: bool,
) -> None:
    """Add the records' rows of `vectors` to their absorbed level's rows, or the other way round."""
    column = widths[0]
    for k in range(codes.shape[1]):
        for c in range(1 if z is None else widths[k + 1]):
            for a in range(1 if z is None else widths[0]):
                entries, row = (k, c, a, column + c), first_row + a
                for first in range(0, rows.shape[1], 16):
                    # A panel's size must be known to the compiler, so each has a call of its own.
                    at, left = (row, first), rows.shape[1] - first
                    if left == 4:
                        _panel(codes, z, span, entries, vectors, rows, at, (0,), gathering)
                    elif left == 8:
                        _panel(codes, z, span, entries, vectors, rows, at, (0, 0), gathering)
                    elif left == 12:
                        _panel(codes, z, span, entries, vectors, rows, at, (0, 0, 0), gathering)
                    else:
                        _panel(codes, z, span, entries, vectors, rows, at, (0, 0, 0, 0), gathering)
        column += widths[k + 1]


@kernel
def gather(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, vectors: Floats, out: Floats
) -> None:
    """Add Z_aᵀB vectors to `out`."""
    for i in range(len(starts) - 1):
        _exchange(codes, z, widths, (starts[i], starts[i + 1]), vectors, out, i * widths[0], True)


@kernel
def scatter(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, rows: Floats, out: Floats
) -> None:
    """Add BᵀZ_a rows to `out`."""
    for i in range(len(starts) - 1):
        _exchange(codes, z, widths, (starts[i], starts[i + 1]), out, rows, i * widths[0], False)


@kernel
def through_levels(
    starts: Ints,
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    variances: Floats,
    vectors: Floats,
    out: Floats,
) -> None:
    """Take BᵀZ_a A Z_aᵀB vectors from `out`: for each level gather, multiply by A, scatter."""
    d = widths[0]
    work = np.empty((2 * d, vectors.shape[1]))
    for i in range(len(starts) - 1):
        work[:] = 0.0
        records = starts[i], starts[i + 1]
        _exchange(codes, z, widths, records, vectors, work, 0, True)
        for a in range(d):
            for b in range(d):
                _add_row(work, d + a, -variances[i, a, b], work, b)
        _exchange(codes, z, widths, records, out, work, d, False)


@kernel
def between_groups(
    codes: Codes, z: Floats | None, widths: Ints, vectors: Floats, out: Floats
) -> None:
    """Add BᵀB vectors to `out`, but for each group's product with itself."""
    columns = np.cumsum(widths)
    for r in range(len(codes)):
        for j in range(codes.shape[1]):
            prefetch(vectors, codes[min(r + AHEAD, len(codes) - 1), j])
            prefetch(out, codes[min(r + AHEAD, len(codes) - 1), j])
            for k in range(codes.shape[1]):
                if j == k:
                    continue
                if z is None:
                    _add_row(out, codes[r, j], 1.0, vectors, codes[r, k])
                    continue
                for a in range(widths[j + 1]):
                    for b in range(widths[k + 1]):
                        weight = z[r, columns[j] + a] * z[r, columns[k] + b]
                        _add_row(out, codes[r, j] + a, weight, vectors, codes[r, k] + b)
