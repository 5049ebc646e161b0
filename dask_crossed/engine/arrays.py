"""Arrays laid out as the kernels like them."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

Item = TypeVar("Item", bound=np.generic)

_CACHE_LINE = 64


def zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line, so that reaching a level takes one load, never two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def grown(array: NDArray[Item], size: int) -> NDArray[Item]:
    """The array, or a copy padded with zeros, with at least `size` lines."""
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
