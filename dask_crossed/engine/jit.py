"""How inner loops are compiled, and two machine operations that Numba has no name for."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from dask_crossed.engine.caching import cache_name

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Codes = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Mask = NDArray[np.bool_]
# Inside a kernel: a machine integer of any width or sign, and 64 bits taken as a whole.
Index = int | np.integer[Any]
Word = np.uint64

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Generated = tuple[Signature, Callable[..., ir.Value]]

# How many records ahead a loop asks for the memory that it will need.
AHEAD = 16


def kernel(function: _Function, **options: object) -> _Function:
    """Compile on first use, with the GIL released, and cache on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    function.__qualname__ = cache_name(function.__module__, function.__qualname__)
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no writable folder
        compiled = numba.njit(**options)(function)
    return cast(_Function, compiled)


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


def line_address(
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: Sequence[types.Type],
    args: Sequence[ir.Value],
) -> ir.Value:
    """Where `array[index]` starts, along the first axis, with no bounds check."""
    array = context.make_array(kinds[0])(context, builder, args[0])
    index = context.cast(builder, args[1], kinds[1], types.intp)
    offset = builder.mul(index, builder.extract_value(array.strides, 0))
    return builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])


def start_loading(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Ask for the cache line at this address."""
    int32 = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
    call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    read, keep, data = int32(0), int32(3), int32(1)
    builder.call(call, [address, read, keep, data])


def _prefetch(_: object, array: types.Array, index: types.Integer) -> _Generated:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        start_loading(builder, line_address(context, builder, signature.args, args))
        return context.get_dummy_value()

    return types.void(array, index), generate


def _load_word(_: object, array: types.Array, index: types.Integer) -> _Generated:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = line_address(context, builder, signature.args, args)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(array, index), generate


# Start loading `array[index]` into the cache. Harmless out of bounds.
prefetch: Callable[[NDArray[Any], Index], None] = intrinsic(_prefetch)
# The eight bytes from `array[index]` on, as one integer.
load_word: Callable[[Bytes, Index], Word] = intrinsic(_load_word)
