"""Machine operations that Numba has no name for: prefetching, and loading words and vectors.

A `Panel` is up to 16 neighbouring numbers of a matrix's row, held in vector registers in fours. A
loop that sums rows in memory waits for each store before the next load; one that sums panels is
several times as fast.
"""

from collections.abc import Callable, Sequence
from typing import Any, NewType

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from dask_crossed.arrays import Bytes, Floats

# Inside a kernel: a machine integer of any width or sign, and 64 bits taken as a whole.
Index = int | np.integer[Any]
Word = np.uint64
Generated = tuple[Signature, Callable[..., ir.Value]]

# How many records ahead a loop asks for the memory that it will need.
AHEAD = 16

Panel = NewType("Panel", object)
# Its length, which is known when a kernel is compiled, says how many fours a panel has.
Size = tuple[int, ...]


def _address(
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


def _start_loading(builder: ir.IRBuilder, address: ir.Value) -> None:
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
        _start_loading(builder, _address(context, builder, signature.args, args))
        return context.get_dummy_value()

    return types.void(array, index), generate


def _load_word(_: object, array: types.Array, index: types.Integer) -> Generated:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = _address(context, builder, signature.args, args)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(array, index), generate


# Start loading `array[index]` into the cache. Harmless out of bounds.
prefetch: Callable[[NDArray[Any], Index], None] = intrinsic(_prefetch)
# The eight bytes from `array[index]` on, as one integer.
load_word: Callable[[Bytes, Index], Word] = intrinsic(_load_word)


class _PanelType(types.Type):  # type: ignore[misc]
    def __init__(self, fours: int) -> None:
        self.vector = ir.VectorType(ir.DoubleType(), 4 * fours)
        super().__init__(f"Panel({fours})")


@register_model(_PanelType)
class _PanelModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: object, kind: _PanelType) -> None:
        super().__init__(manager, kind, kind.vector)


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
) -> ir.Value:
    """To ``array[row, column]``, given as the first three arguments."""
    row = _address(context, builder, signature.args, args)
    column = context.cast(builder, args[2], signature.args[2], types.intp)
    return builder.gep(row, [builder.mul(column, column.type(8))])


def _load(_: object, array: Any, row: Any, column: Any, size: Any) -> Generated:
    panel = _PanelType(len(size))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        at = _pointer(context, builder, signature, args)
        return builder.load(builder.bitcast(at, panel.vector.as_pointer()), align=8)

    return panel(array, row, column, size), generate


def _store(_: object, array: Any, row: Any, column: Any, panel: Any) -> Generated:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        at = _pointer(context, builder, signature, args)
        builder.store(args[3], builder.bitcast(at, panel.vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, row, column, panel), generate


def _prefetch_panel(_: object, array: Any, row: Any, column: Any, size: Any) -> Generated:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        at = _pointer(context, builder, signature, args)
        for offset in range(0, 32 * len(size), 64):
            _start_loading(builder, builder.gep(at, [cgutils.intp_t(offset)]))
        return context.get_dummy_value()

    return types.void(array, row, column, size), generate


def _plus(_: object, base: Any, weight: Any, panel: Any) -> Generated:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        one = builder.insert_element(base.vector(ir.Undefined), args[1], ir.IntType(32)(0))
        first = ir.VectorType(ir.IntType(32), base.vector.count)(None)
        scaled = builder.fmul(builder.shuffle_vector(one, one, first), args[2], flags=["contract"])
        return builder.fadd(args[0], scaled, flags=["contract"])

    return base(base, types.float64, panel), generate


# Each takes a matrix, a row and the panel's first column, and checks no bounds.
load_panel: Callable[[Floats, Index, Index, Size], Panel] = intrinsic(_load)
store_panel: Callable[[Floats, Index, Index, Panel], None] = intrinsic(_store)
prefetch_panel: Callable[[Floats, Index, Index, Size], None] = intrinsic(_prefetch_panel)
# ``base + weight * panel``.
plus: Callable[[Panel, float, Panel], Panel] = intrinsic(_plus)
