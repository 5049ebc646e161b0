"""How inner loops are compiled, and how Numba's cache is kept in step with the source.

Numba watches only the file that holds a kernel, though helpers and constants from other files are
compiled into it. So a kernel's name, which names its cache files, carries a hash of them all.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

_PACKAGE = __name__.partition(".")[0]
_IMPORT = re.compile(rf"^from ({_PACKAGE}[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_MARK = "_source_"

_Function = TypeVar("_Function", bound=Callable[..., Any])


def cache_name(module: str, name: str) -> str:
    """The name under which to compile a function of this module."""
    return f"{name}{_MARK}{_stamp_and_sweep(module)}"


@cache
def _stamp_and_sweep(module: str) -> str:
    """The module's stamp. What was compiled under other stamps is removed."""
    stamp = _stamp(module)
    *folders, stem = module.split(".")[1:]
    with suppress(OSError):
        for path in Path(str(files(_PACKAGE)), *folders).glob(f"__pycache__/{stem}.*.nb[ci]"):
            if _MARK + stamp not in path.name:
                path.unlink()
    return stamp


@cache
def _stamp(module: str) -> str:
    """A hash of a module and of all that it imports from the package."""
    file = files(_PACKAGE).joinpath("/".join(module.split(".")[1:]) + ".py")
    if not file.is_file():
        return ""
    source = file.read_text(encoding="utf-8")
    imported = [
        name
        for parent, names in _IMPORT.findall(source)
        for name in (parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names)))
    ]
    return hashlib.sha256((source + "".join(map(_stamp, imported))).encode()).hexdigest()[:12]


def kernel(function: _Function, **options: object) -> _Function:
    """Compile on first use, with the GIL released, and cache on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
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


def fusing_kernel(function: _Function) -> _Function:
    """A kernel that may take a product and a sum in one instruction, as polynomials want."""
    return kernel(function, fastmath={"contract"})


def inline(function: _Function) -> _Function:
    """Compile a small helper into the kernels that call it.

    Unlike a kernel, it gets no wrapper for Python, and no version of its own for each constant
    that it is called with. Those would double the time to compile.
    """
    # Without Numba's runtime, array arguments are not reference-counted on every call.
    options = {"error_model": "numpy", "forceinline": True, "_nrt": False, "no_cfunc_wrapper": True}
    return cast(_Function, register_jitable(**options)(function))
