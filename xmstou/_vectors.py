"""Vector instructions that numba does not find by itself."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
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


@intrinsic  # type: ignore[untyped-decorator]
def eliminate_tile(_: Any, matrix: Any, row: Any, column: Any, rows: Any, lanes: Any) -> Any:
    """Compile `A[r, c] -= A[:row, r].T @ A[:row, c]`, for a tile of a contiguous matrix `A`.

    `r` is the `len(rows)` rows from `row` on, and `c` the `len(lanes)` columns from `column` on.
    The tile stays in registers, where a loop of numba's would store it after every product.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        matrix_value, first_row, first_column, _, _ = arguments
        vector = ir.VectorType(context.get_value_type(matrix.dtype), len(lanes))
        array = context.make_array(matrix)(context, builder, matrix_value)

        def entry(*indices: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, matrix, array, indices)

        def run_in(index: Any) -> Any:
            return builder.bitcast(entry(index, first_column), vector.as_pointer())

        indices = [builder.add(first_row, first_row.type(i)) for i in range(len(rows))]
        runs = [builder.load(run_in(index), align=1) for index in indices]
        totals = [cgutils.alloca_once_value(builder, run) for run in runs]
        with cgutils.for_range(builder, first_row) as loop:
            earlier = builder.load(run_in(loop.index), align=1)
            for index, total in zip(indices, totals, strict=True):
                factors = _in_every_lane(builder, builder.load(entry(loop.index, index)), vector)
                product = builder.fmul(factors, earlier, flags=_MAY_FUSE)
                builder.store(builder.fsub(builder.load(total), product, flags=_MAY_FUSE), total)
        for index, total in zip(indices, totals, strict=True):
            builder.store(builder.load(total), run_in(index), align=1)

    return types.void(matrix, types.intp, types.intp, rows, lanes), generate


def _in_every_lane(builder: Any, value: Any, vector: Any) -> Any:
    """Put a value into lane 0, and shuffle that lane into all the others."""
    in_first_lane = builder.insert_element(vector(ir.Undefined), value, _INDEX(0))
    zeros = ir.VectorType(_INDEX, vector.count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, zeros)
