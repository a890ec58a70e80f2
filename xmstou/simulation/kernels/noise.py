"""Noise that is a hash of its coordinates."""

import numpy as np

from xmstou._jit import kernel
from xmstou._types import Floats, Ints
from xmstou.simulation.kernels.numerics import mix, quantile, uniform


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
