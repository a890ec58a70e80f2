"""From painted differences to values."""

from xmstou._jit import kernel
from xmstou._types import Floats, Ints


@kernel
def integrate_runs(
    sums: Ints, everywhere: Ints, quantum: float, constant: float, running: Ints, out: Floats
) -> None:
    """Set `out`, on (frame, x, row), from the running sums along x."""
    for frame in range(out.shape[0]):
        if out.shape[2] == 1:
            total = everywhere[frame]
            for x in range(out.shape[1]):
                total += sums[frame, x, 0]
                out[frame, x, 0] = total * quantum + constant
            continue
        for row in range(out.shape[2]):
            running[row] = everywhere[frame]
        for x in range(out.shape[1]):
            for row in range(out.shape[2]):
                running[row] += sums[frame, x, row]
                out[frame, x, row] = running[row] * quantum + constant
