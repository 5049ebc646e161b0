"""Arrow's strings, read straight from their buffers."""

import numpy as np
import pyarrow as pa

from dask_crossed.arrays import Bytes, Ints, frozen


def string_buffers(labels: pa.Array) -> tuple[Ints, Bytes]:
    """The offsets and the bytes of large strings, without a copy."""
    _, offsets, data = labels.buffers()
    if not len(labels):
        return frozen(np.zeros(1, np.int64)), frozen(np.zeros(0, np.uint8))
    return (
        frozen(np.frombuffer(offsets, np.int64, len(labels) + 1, 8 * labels.offset)),
        frozen(np.frombuffer(data or b"", np.uint8)),
    )


def all_within(text: pa.Array, lowest: str, highest: str) -> bool:
    """A quick proof that each string has only bytes in this range, and at least one."""
    if text.type != pa.large_string() or not len(text):
        return False
    edges, data = string_buffers(text)
    if (edges[1:] == edges[:-1]).any():
        return False
    used = data[edges[0] : edges[-1]]
    return bool(ord(lowest) <= used.min() and used.max() <= ord(highest))
