"""How inner loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from dask_crossed.engine.caching import cache_name

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: object) -> _Function:
    """Compile on first use, with the GIL released, and cache on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    function.__qualname__ = cache_name(function.__module__, function.__qualname__)
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no writable folder
        compiled = numba.njit(**options)(function)
    # Numba has no public way to go on when its cache cannot be written, as on a full disk.
    with suppress(AttributeError):
        compiled._cache.save_overload = partial(_if_possible, compiled._cache.save_overload)
    return cast(_Function, compiled)


def _if_possible(save: Callable[..., None], *arguments: object) -> None:
    with suppress(OSError):
        save(*arguments)


class _Compilations(event.Listener):  # type: ignore[misc]
    """Numba compiles under one lock, and not at all for what it finds in its cache."""

    depth = 0

    def on_start(self, _: object) -> None:
        self.depth += 1

    def on_end(self, _: object) -> None:
        self.depth -= 1


event.register("numba:compile", _COMPILATIONS := _Compilations())


def is_compiling() -> bool:
    """Whether some thread of this process is compiling a kernel."""
    return _COMPILATIONS.depth > 0


def reducing_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return kernel(function, fastmath={"reassoc"})


def inline(function: _Function) -> _Function:
    """Compile a small helper into the kernels that call it."""
    # Without Numba's runtime, array arguments are not reference-counted on every call.
    options = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    return cast(_Function, numba.njit(**options)(function))
