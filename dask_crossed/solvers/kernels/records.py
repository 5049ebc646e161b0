"""Moving numbers between records and their levels."""

import numpy as np
from numpy.typing import NDArray

from dask_crossed.arrays import Codes, Floats, Ints, Item
from dask_crossed.engine.jit import kernel
from dask_crossed.engine.machine import AHEAD, prefetch
from dask_crossed.levels.kernels.hashing import mix

Signs = NDArray[np.int8]


@kernel
def sorted_places(codes: Codes, n_levels: int) -> tuple[Ints, Ints]:
    """Where each record goes in a stable sort by level, and where each level starts."""
    starts = np.zeros(n_levels + 1, np.int64)
    for code in codes:
        starts[np.uint64(code + 1)] += 1
    for level in range(n_levels):
        starts[level + 1] += starts[level]
    filled = starts.copy()
    places = np.empty(len(codes), np.int64)
    for r in range(len(codes)):
        code = np.uint64(codes[r])
        places[r] = filled[code]
        filled[code] += 1
    return places, starts


@kernel
def number_cells(starts: Ints, codes: Codes, k: int, size: int) -> tuple[Codes, Ints, Codes]:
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


@kernel
def place(rows: NDArray[Item], places: Ints, out: NDArray[Item]) -> None:
    """``out[places] = rows``, several times as fast."""
    for r in range(len(rows)):
        prefetch(out, places[min(r + AHEAD, len(rows) - 1)])
        at = np.uint64(places[r])
        for j in range(rows.shape[1]):
            out[at, j] = rows[r, j]


@kernel
def add_to_levels(codes: Codes, z: Floats | None, values: Floats, out: Floats) -> None:
    """Add Zᵀ values to `out`. A record's level starts at the row that its code gives."""
    for r in range(len(codes)):
        prefetch(out, codes[min(r + AHEAD, len(codes) - 1)])
        for a in range(1 if z is None else z.shape[1]):
            row = np.uint64(codes[r] + a)
            weight = 1.0 if z is None else z[r, a]
            for j in range(values.shape[1]):
                out[row, j] += weight * values[r, j]


@kernel
def take_from_records(codes: Codes, z: Floats | None, rows: Floats, out: Floats) -> None:
    """Take Z rows from `out`, with codes as for `add_to_levels`."""
    for r in range(len(codes)):
        prefetch(rows, codes[min(r + AHEAD, len(codes) - 1)])
        for a in range(1 if z is None else z.shape[1]):
            row = np.uint64(codes[r] + a)
            weight = 1.0 if z is None else z[r, a]
            for j in range(out.shape[1]):
                out[r, j] -= weight * rows[row, j]


@kernel
def scaled_beside(rows: Floats, scales: Floats, more: Floats) -> Floats:
    """``np.hstack([rows * scales[:, None], more])``, which NumPy is slow at with few columns."""
    width = rows.shape[1]
    out = np.empty((len(rows), width + more.shape[1]))
    for r in range(len(rows)):
        for j in range(width):
            out[r, j] = rows[r, j] * scales[r]
        for j in range(more.shape[1]):
            out[r, np.uint64(width + j)] = more[r, j]
    return out


@kernel
def signs(words: Ints, salts: Ints) -> Signs:
    """A random sign for each word and salt."""
    out = np.empty((len(words), len(salts)), np.int8)
    for i in range(len(words)):
        word = mix(words[i])
        for j in range(len(salts)):
            out[i, j] = 1 if mix(word ^ np.uint64(salts[j])) >> np.uint64(63) else -1
    return out
