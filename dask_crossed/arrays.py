"""The kinds of array, how to cut them, and how to lay them out as the kernels like them."""

import math
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Mask = NDArray[np.bool_]
Item = TypeVar("Item", bound=np.generic)

_CACHE_LINE = 64


def slices(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes are, when they lie end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def pieces(array: NDArray[Item], sizes: Iterable[int]) -> list[NDArray[Item]]:
    """The array's rows, cut into pieces of these sizes."""
    return [array[piece] for piece in slices(sizes)]


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line, so that reading a level takes one load, never two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def grown(array: NDArray[Item], size: int) -> NDArray[Item]:
    """The array, or a copy padded with zeros, with at least `size` rows."""
    if size <= len(array):
        return array
    larger = zeros((max(size, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def frozen(array: NDArray[Item]) -> NDArray[Item]:
    """Read-only like Arrow's arrays, or Numba would compile every kernel twice."""
    view = array.view()
    view.flags.writeable = False
    return view


def writable(array: NDArray[Item]) -> NDArray[Item]:
    """Writable and contiguous however it was made or sent, for the same reason."""
    return np.require(array, requirements=["C", "W"])


def entry_type(kind: pa.DataType) -> pa.DataType:
    """The type of an Arrow column's entries, whether or not it stores them as a dictionary."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def decoded(column: pa.Array) -> pa.Array:
    """The entries themselves, if the column stores them as a dictionary."""
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
