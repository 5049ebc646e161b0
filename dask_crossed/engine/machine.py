"""Two machine operations that Numba has no name for: prefetching, and loading a word of bytes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from dask_crossed.arrays import Bytes

# Inside a kernel: a machine integer of any width or sign, and 64 bits taken as a whole.
Index = int | np.integer[Any]
Word = np.uint64
Generated = tuple[Signature, Callable[..., ir.Value]]

# How many records ahead a loop asks for the memory that it will need.
AHEAD = 16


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


def _prefetch(_: object, array: types.Array, index: types.Integer) -> Generated:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        start_loading(builder, line_address(context, builder, signature.args, args))
        return context.get_dummy_value()

    return types.void(array, index), generate


def _load_word(_: object, array: types.Array, index: types.Integer) -> Generated:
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
