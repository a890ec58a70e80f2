"""One vector instruction that numba does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_INDEX = ir.IntType(32)  # LLVM's type for the number of a lane
_MAY_FUSE = ["contract"]  # lets a product and a sum become one instruction


@intrinsic  # type: ignore[untyped-decorator]
def add_scaled(_: Any, target: Any, start: Any, factor: Any, source: Any, lanes: Any) -> Any:
    """Compile `target[start : start + n] += factor * source[:n]`, for `n = len(lanes)`.

    Both arrays are flat and contiguous. A loop this short would be unrolled and left scalar. As
    in any intrinsic, the arguments here are numba's types, and `generate` gets their values.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target_value, start_value, factor_value, source_value, _ = arguments
        vector = ir.VectorType(context.get_value_type(target.dtype), len(lanes))

        target_data = context.make_array(target)(context, builder, target_value).data
        source_data = context.make_array(source)(context, builder, source_value).data
        target_start = builder.gep(target_data, [start_value])
        target_pointer = builder.bitcast(target_start, vector.as_pointer())
        source_pointer = builder.bitcast(source_data, vector.as_pointer())

        # A window may start anywhere, so no alignment is promised.
        factors = _in_every_lane(builder, factor_value, vector)
        product = builder.fmul(factors, builder.load(source_pointer, align=1), flags=_MAY_FUSE)
        total = builder.fadd(builder.load(target_pointer, align=1), product, flags=_MAY_FUSE)
        builder.store(total, target_pointer, align=1)

    return types.void(target, types.intp, target.dtype, source, lanes), generate


def _in_every_lane(builder: Any, value: Any, vector: Any) -> Any:
    """Put a value into lane 0, and shuffle that lane into all the others."""
    in_first_lane = builder.insert_element(vector(ir.Undefined), value, _INDEX(0))
    zeros = ir.VectorType(_INDEX, vector.count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, zeros)
