"""Sums over pairs of an absorbed level's cells, in the notation of `products`.

K_i = Z_iᵀB has a column for each stacked line that level i touches. Records that share a cell are
added up first, so a large level over few cells costs little.
"""

import numpy as np

from dask_crossed.arrays import Codes, Floats, Ints
from dask_crossed.engine.jit import inline, kernel


@inline
def _collect(
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    records: tuple[int, int],
    places: Codes,
    touched: Codes,
    cells: Floats,
) -> int:
    """List the touched lines, with K_i's column for each in `cells`. Returns how many there are.

    A level's lines are listed together. `places` is zeros before and after.
    """
    count = 0
    for record in range(*records):
        r, column = np.uint64(record), widths[0]
        for k in range(codes.shape[1]):
            for c in range(1 if z is None else widths[k + 1]):
                line = np.uint64(codes[r, k] + c)
                if not places[line]:
                    touched[count] = line
                    for a in range(1 if z is None else widths[0]):
                        cells[count, a] = 0.0
                    count += 1
                    places[line] = count
                at = np.uint64(places[line] - 1)
                if z is None:
                    cells[at, 0] += 1.0
                else:
                    for a in range(widths[0]):
                        cells[at, a] += z[r, a] * z[r, column + c]
            column += widths[k + 1]
    for u in range(count):
        places[np.uint64(touched[u])] = 0
    return count


@kernel
def own_blocks(
    starts: Ints,
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    shrinkers: Floats,
    positions: Codes,
    out: Floats,
) -> None:
    """Add the blocks of Σ K_iᵀA_iK_i on the diagonal to `out`, which has each block's lines.

    `positions` gives each stacked line's position within its block.
    """
    d, size = widths[0], len(out)
    places = np.zeros(size, np.int32)
    touched = np.empty(size, np.int32)
    cells = np.empty((size, d))
    for i in range(len(starts) - 1):
        count = _collect(codes, z, widths, (starts[i], starts[i + 1]), places, touched, cells)
        for u in range(count):
            line = np.uint64(touched[u])
            if z is None:
                out[line, 0] += shrinkers[i, 0, 0] * cells[u, 0] ** 2
                continue
            for c in range(positions[line] + 1):
                v, total = u - positions[line] + c, 0.0
                for a in range(d):
                    for b in range(d):
                        total += cells[u, a] * shrinkers[i, a, b] * cells[v, b]
                out[line, c] += total
                if v != u:
                    out[touched[v], positions[line]] += total


@kernel
def reduced_matrix(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, shrinkers: Floats, out: Floats
) -> None:
    """Add BᵀB − Σ K_iᵀA_iK_i to `out`."""
    d, size, columns = widths[0], len(out), np.cumsum(widths)
    places = np.zeros(size, np.int32)
    touched = np.empty(size, np.int32)
    cells = np.empty((size, d))
    for i in range(len(starts) - 1):
        count = _collect(codes, z, widths, (starts[i], starts[i + 1]), places, touched, cells)
        for u in range(count):
            line = np.uint64(touched[u])
            for b in range(d):
                shrunk = 0.0
                for a in range(d):
                    shrunk += cells[u, a] * shrinkers[i, a, b]
                for v in range(count):
                    out[line, np.uint64(touched[v])] -= shrunk * cells[v, b]
    for r in range(starts[0], starts[-1]):
        for j in range(codes.shape[1]):
            for k in range(codes.shape[1]):
                for a in range(widths[j + 1]):
                    for b in range(widths[k + 1]):
                        weight = 1.0 if z is None else z[r, columns[j] + a] * z[r, columns[k] + b]
                        out[codes[r, j] + a, codes[r, k] + b] += weight


@kernel
def quadratic_forms(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, matrix: Floats
) -> Floats:
    """K_i matrix K_iᵀ for each level."""
    d, size = widths[0], len(matrix)
    places = np.zeros(size, np.int32)
    touched = np.empty(size, np.int32)
    cells = np.empty((size, d))
    out = np.zeros((len(starts) - 1, d, d))
    for i in range(len(out)):
        count = _collect(codes, z, widths, (starts[i], starts[i + 1]), places, touched, cells)
        for u in range(count):
            line = np.uint64(touched[u])
            for b in range(d):
                total = 0.0
                for v in range(count):
                    total += matrix[line, np.uint64(touched[v])] * cells[v, b]
                for a in range(d):
                    out[i, a, b] += cells[u, a] * total
    return out
