"""Keeping BLAS from starting threads beside Dask's, where they spin and slow both."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_LOCK, _LIMIT = threading.Lock(), ExitStack()
_users = 0
_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded() -> Iterator[None]:
    """The limit is the process's, so of several fits at once the last to end lifts it."""
    global _users
    with _LOCK:
        if not _users:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()
