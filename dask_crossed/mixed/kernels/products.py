"""Products with Z_aᵀB, a level of the absorbed group at a time.

Level i has the records ``starts[i]:starts[i + 1]``. For each other group, `codes` has the first
line of the record's level in the stacked vectors. `z` has every group's columns side by side, as
wide as `widths` says and times the root of the weight; it is None if they are all just 1. Vectors
have a multiple of four columns.
"""

import numpy as np

from dask_crossed.engine.jit import AHEAD, Codes, Floats, Ints, add_scaled, inline, kernel, prefetch


@inline
def _exchange(
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    records: tuple[int, int],
    stacked: Floats,
    lines: Floats,
    first_line: int,
    gathering: bool,
) -> None:
    """Add the records' stacked lines to their absorbed level's lines, or the other way round."""
    last = np.uint64(len(codes) - 1)
    for record in range(*records):
        r, column = np.uint64(record), widths[0]
        ahead = min(r + np.uint64(AHEAD), last)
        for k in range(codes.shape[1]):
            soon, code = codes[ahead, np.uint64(k)], codes[r, np.uint64(k)]
            if z is None:
                prefetch(stacked, soon)
                _add(stacked, code, lines, first_line, 1.0, gathering)
                continue
            for c in range(widths[k + 1]):
                prefetch(stacked, soon + c)
                for a in range(widths[0]):
                    weight = z[r, np.uint64(a)] * z[r, np.uint64(column + c)]
                    _add(stacked, code + c, lines, first_line + a, weight, gathering)
            column += widths[k + 1]


@inline
def _add(stacked: Floats, j: int, lines: Floats, i: int, weight: float, gathering: bool) -> None:
    if gathering:
        add_scaled(lines, i, stacked, j, weight)
    else:
        add_scaled(stacked, j, lines, i, weight)


@kernel
def gather(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, vectors: Floats, out: Floats
) -> None:
    """Add Z_aᵀB vectors to `out`."""
    for i in range(len(starts) - 1):
        _exchange(codes, z, widths, (starts[i], starts[i + 1]), vectors, out, i * widths[0], True)


@kernel
def scatter(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, lines: Floats, out: Floats
) -> None:
    """Add BᵀZ_a lines to `out`."""
    for i in range(len(starts) - 1):
        _exchange(codes, z, widths, (starts[i], starts[i + 1]), out, lines, i * widths[0], False)


@kernel
def through_levels(
    starts: Ints,
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    shrinkers: Floats,
    vectors: Floats,
    out: Floats,
) -> None:
    """Take BᵀZ_a A Z_aᵀB vectors from `out`: for each level gather, shrink, scatter."""
    d = widths[0]
    work = np.empty((2 * d, vectors.shape[1]))
    for i in range(len(starts) - 1):
        work[:] = 0.0
        records = starts[i], starts[i + 1]
        _exchange(codes, z, widths, records, vectors, work, 0, True)
        for a in range(d):
            for b in range(d):
                add_scaled(work, d + a, work, b, -shrinkers[i, a, b])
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
                    add_scaled(out, codes[r, j], vectors, codes[r, k], 1.0)
                    continue
                for a in range(widths[j + 1]):
                    for b in range(widths[k + 1]):
                        weight = z[r, columns[j] + a] * z[r, columns[k] + b]
                        add_scaled(out, codes[r, j] + a, vectors, codes[r, k] + b, weight)
