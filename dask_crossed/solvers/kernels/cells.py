"""Sums over pairs of an absorbed level's cells, in the notation of `products`.

K_i = Z_iᵀB has a column for each effect of B that level i touches. Records that share a cell are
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
    weights: Floats | None = None,
) -> int:
    """List the touched rows, with K_i's column for each in `cells`. Returns how many there are.

    A level's rows are listed together. `places` is zeros before and after. `weights` are any that
    z does not have in it.
    """
    count = 0
    for record in range(*records):
        r, column = np.uint64(record), widths[0]
        for k in range(codes.shape[1]):
            for c in range(1 if z is None else widths[k + 1]):
                row = np.uint64(codes[r, k] + c)
                if not places[row]:
                    touched[count] = row
                    for a in range(1 if z is None else widths[0]):
                        cells[count, a] = 0.0
                    count += 1
                    places[row] = count
                at = np.uint64(places[row] - 1)
                weight = 1.0 if weights is None else weights[r]
                if z is None:
                    cells[at, 0] += weight
                else:
                    for a in range(widths[0]):
                        cells[at, a] += weight * z[r, a] * z[r, column + c]
            column += widths[k + 1]
    for u in range(count):
        places[np.uint64(touched[u])] = 0
    return count


@kernel
def diagonal_blocks(
    starts: Ints,
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    variances: Floats,
    positions: Codes,
    out: Floats,
) -> None:
    """Add the blocks of Σ K_iᵀA_iK_i on the diagonal to `out`, which has each block's rows.

    `positions` gives each effect of B's position within its block.
    """
    d, size = widths[0], len(out)
    places = np.zeros(size, np.int32)
    touched = np.empty(size, np.int32)
    cells = np.empty((size, d))
    for i in range(len(starts) - 1):
        count = _collect(codes, z, widths, (starts[i], starts[i + 1]), places, touched, cells)
        for u in range(count):
            row = np.uint64(touched[u])
            if z is None:
                out[row, 0] += variances[i, 0, 0] * cells[u, 0] ** 2
                continue
            for c in range(positions[row] + 1):
                v, total = u - positions[row] + c, 0.0
                for a in range(d):
                    for b in range(d):
                        total += cells[u, a] * variances[i, a, b] * cells[v, b]
                out[row, c] += total
                if v != u:
                    out[touched[v], positions[row]] += total


@kernel
def schur_complement(
    starts: Ints, codes: Codes, z: Floats | None, widths: Ints, variances: Floats, out: Floats
) -> None:
    """Add BᵀB − Σ K_iᵀA_iK_i to `out`."""
    d, size = widths[0], len(out)
    places = np.zeros(size, np.int32)
    touched = np.empty(size, np.int32)
    cells = np.empty((size, d))
    for i in range(len(starts) - 1):
        count = _collect(codes, z, widths, (starts[i], starts[i + 1]), places, touched, cells)
        for u in range(count):
            row = np.uint64(touched[u])
            for b in range(d):
                scaled = 0.0
                for a in range(d):
                    scaled += cells[u, a] * variances[i, a, b]
                for v in range(count):
                    out[row, np.uint64(touched[v])] -= scaled * cells[v, b]
    for r in range(starts[0], starts[-1]):
        left = d
        for j in range(codes.shape[1]):
            right = d
            for k in range(codes.shape[1]):
                for a in range(widths[j + 1]):
                    for b in range(widths[k + 1]):
                        weight = 1.0 if z is None else z[r, left + a] * z[r, right + b]
                        out[codes[r, j] + a, codes[r, k] + b] += weight
                right += widths[k + 1]
            left += widths[j + 1]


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
            row = np.uint64(touched[u])
            for b in range(d):
                total = 0.0
                for v in range(count):
                    total += matrix[row, np.uint64(touched[v])] * cells[v, b]
                for a in range(d):
                    out[i, a, b] += cells[u, a] * total
    return out


@kernel
def record_forms(
    starts: Ints,
    codes: Codes,
    z: Floats | None,
    widths: Ints,
    weights: Floats,
    variances: Floats,
    matrix: Floats,
    positions: Codes | None,
) -> Floats:
    """c_r Ω c_rᵀ for each record, where c_r = B_r − z_rᵀA_iK_i. Here z does not have the weights.

    `matrix` is Ω; or, with `positions` as for `diagonal_blocks`, its blocks on the diagonal.
    """
    d, size, columns = 1 if z is None else widths[0], len(matrix), np.cumsum(widths)
    places = np.zeros(size, np.int32)
    touched = np.empty(size, np.int32)
    cells, products = np.empty((size, d)), np.empty((size, d))  # K_iᵀ and ΩK_iᵀ
    form, loading = np.empty((d, d)), np.empty(d)  # K_iΩK_iᵀ and A_i z_r
    out = np.empty(starts[-1])
    for i in range(len(starts) - 1):
        count = _collect(
            codes, z, widths, (starts[i], starts[i + 1]), places, touched, cells, weights
        )
        for a in range(d):
            for b in range(d):
                form[a, b] = 0.0
        for u in range(count):
            row = np.uint64(touched[u])
            first = 0 if positions is None else u - positions[row]
            last = count if positions is None else min(first + matrix.shape[1], count)
            for b in range(d):
                total = 0.0
                for v in range(first, last):  # a band has zeros beyond its block
                    total += (
                        matrix[row, touched[v] if positions is None else v - first] * cells[v, b]
                    )
                products[row, b] = total
                for a in range(d):
                    form[a, b] += cells[u, a] * total
        for r in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            for a in range(d):
                loading[a] = 0.0
                for b in range(d):
                    loading[a] += variances[i, a, b] * (1.0 if z is None else z[r, b])
            total = 0.0
            for a in range(d):
                for b in range(d):
                    total += loading[a] * form[a, b] * loading[b]
            for j in range(codes.shape[1]):
                for c in range(1 if z is None else widths[j + 1]):
                    row, inner = np.uint64(codes[r, j] + c), 0.0
                    for a in range(d):
                        inner -= 2 * loading[a] * products[row, a]
                    for k in range(codes.shape[1]):
                        if positions is not None and k != j:
                            continue
                        for e in range(1 if z is None else widths[k + 1]):
                            entry = matrix[
                                row, np.uint64(codes[r, k] + e if positions is None else e)
                            ]
                            inner += entry * (1.0 if z is None else z[r, columns[k] + e])
                    total += inner * (1.0 if z is None else z[r, columns[j] + c])
            out[r] = total
    return out
