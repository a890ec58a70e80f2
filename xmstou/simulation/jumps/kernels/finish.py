"""Turns painted differences into values."""

from xmstou._jit import kernel
from xmstou._types import Floats, Ints


@kernel
def integrate_runs(
    sums: Ints, everywhere: Ints, quantum: float, constant: float, running: Ints, out: Floats
) -> None:
    """Set `out`, on (frame, x, row), to `constant + quantum * (everywhere + cumsum(sums))`.

    The cumulative sum runs along x. `running` is scratch, with room for one number a row.
    """
    frames, columns, rows = out.shape
    for frame in range(frames):
        if rows == 1:
            # With one row, the total can stay in a register.
            total = everywhere[frame]
            for x in range(columns):
                total += sums[frame, x, 0]
                out[frame, x, 0] = total * quantum + constant
        else:
            for row in range(rows):
                running[row] = everywhere[frame]
            for x in range(columns):
                for row in range(rows):
                    running[row] += sums[frame, x, row]
                    out[frame, x, row] = running[row] * quantum + constant
