"""Letting a task of many short steps use its memory again, on a worker of a cluster.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set, so that glibc returns every array of 128 kB to
the system when it is freed. Each new array must then be paged in, which doubles the time of a fit
of 100,000 records.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dask_crossed.engine.cluster import current_task

# The options' numbers in glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_USUAL_MMAP_BYTES = 128 << 10
# As far as glibc raises its thresholds by itself, where nothing is set.
_RAISED = {_MMAP_THRESHOLD: 32 << 20, _TRIM_THRESHOLD: 64 << 20}

_LOCK = threading.Lock()
_users = 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """The options are the process's, so of several tasks at once the last to end restores them."""
    global _users
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_tuned = "MALLOC_MMAP_THRESHOLD_" in os.environ or "GLIBC_TUNABLES" in os.environ
    # A nanny leaves the setting in the client's environment too, where it has had no effect.
    if (
        current_task() is None
        or not trim.isdecimal()
        or is_tuned
        or platform.libc_ver()[0] != "glibc"
    ):
        yield
        return
    libc = ctypes.CDLL(None)
    with _LOCK:
        _users += 1
        for option in _RAISED.items():
            libc.mallopt(*option)
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                libc.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP_BYTES)
                libc.mallopt(_TRIM_THRESHOLD, int(trim))
                libc.malloc_trim(0)
