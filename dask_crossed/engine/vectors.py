"""Lines of a matrix held in vector registers, which Numba's own loops cannot do.

A `Panel` is up to 16 neighbouring numbers of a line, in fours. A loop that sums lines in memory
waits for each store before the next load; one that sums panels is several times as fast.
"""

from collections.abc import Callable, Sequence
from typing import Any, NewType

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, register_model

from dask_crossed.arrays import Floats
from dask_crossed.engine.machine import Generated, Index, line_address, start_loading

Panel = NewType("Panel", object)
# Its length, which is known when a kernel is compiled, says how many fours a panel has.
Size = tuple[int, ...]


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
    """To ``array[line, column]``, given as the first three arguments."""
    line = line_address(context, builder, signature.args, args)
    column = context.cast(builder, args[2], signature.args[2], types.intp)
    return builder.gep(line, [builder.mul(column, column.type(8))])


def _load(_: object, array: Any, line: Any, column: Any, size: Any) -> Generated:
    panel = _PanelType(len(size))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        at = _pointer(context, builder, signature, args)
        return builder.load(builder.bitcast(at, panel.vector.as_pointer()), align=8)

    return panel(array, line, column, size), generate


def _store(_: object, array: Any, line: Any, column: Any, panel: Any) -> Generated:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        at = _pointer(context, builder, signature, args)
        builder.store(args[3], builder.bitcast(at, panel.vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, line, column, panel), generate


def _prefetch(_: object, array: Any, line: Any, column: Any, size: Any) -> Generated:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        at = _pointer(context, builder, signature, args)
        for offset in range(0, 32 * len(size), 64):
            start_loading(builder, builder.gep(at, [cgutils.intp_t(offset)]))
        return context.get_dummy_value()

    return types.void(array, line, column, size), generate


def _plus(_: object, base: Any, weight: Any, panel: Any) -> Generated:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> ir.Value:
        one = builder.insert_element(base.vector(ir.Undefined), args[1], ir.IntType(32)(0))
        first = ir.VectorType(ir.IntType(32), base.vector.count)(None)
        scaled = builder.fmul(builder.shuffle_vector(one, one, first), args[2], flags=["contract"])
        return builder.fadd(args[0], scaled, flags=["contract"])

    return base(base, types.float64, panel), generate


# Each takes a matrix, a line and the panel's first column, and checks no bounds.
load_panel: Callable[[Floats, Index, Index, Size], Panel] = intrinsic(_load)
store_panel: Callable[[Floats, Index, Index, Panel], None] = intrinsic(_store)
prefetch_panel: Callable[[Floats, Index, Index, Size], None] = intrinsic(_prefetch)
# ``base + weight * panel``.
plus: Callable[[Panel, float, Panel], Panel] = intrinsic(_plus)
