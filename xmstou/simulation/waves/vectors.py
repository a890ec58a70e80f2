"""One vector instruction that numba does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic  # type: ignore[untyped-decorator]
def add_scaled(_: Any, target: Any, start: Any, factor: Any, source: Any, lanes: Any) -> Any:
    """Compile `target[start : start + n] += factor * source[:n]`, for `n = len(lanes)`.

    Both arrays are flat and contiguous. A loop this short would be unrolled and left scalar.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_value_type(target.dtype), len(lanes))
        into, out_of = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 3)
        )
        into = builder.bitcast(builder.gep(into, [arguments[1]]), vector.as_pointer())
        out_of = builder.bitcast(out_of, vector.as_pointer())
        one = builder.insert_element(vector(ir.Undefined), arguments[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), len(lanes))(None))
        product = builder.fmul(factors, builder.load(out_of, align=1), flags=["contract"])
        builder.store(
            builder.fadd(builder.load(into, align=1), product, flags=["contract"]), into, align=1
        )

    return types.void(target, types.intp, target.dtype, source, lanes), generate
