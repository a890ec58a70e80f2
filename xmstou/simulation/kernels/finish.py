"""From painted differences to values, and the noise that goes on top."""

import numpy as np

from xmstou._jit import kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.kernels.numerics import mix, quantile, uniform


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


@kernel
def add_noise(key: np.uint64, times: Ints, places: Ints, law: Floats, out: Floats) -> None:
    """Add a draw from `law` to `out`, on (time, place), keyed by the bits of the coordinates."""
    key = mix(key, -(2**40))  # no band has this label
    for frame in range(len(times)):
        of_frame = mix(key, times[frame])
        for point in range(len(places)):
            of_point = of_frame
            for axis in range(places.shape[1]):
                of_point = mix(of_point, places[point, axis])
            out[frame, point] += quantile(law, 0, len(law), uniform(of_point, 0))
