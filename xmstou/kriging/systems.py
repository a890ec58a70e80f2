"""The plain arrays that pass between the solver and its kernel. Nothing here needs numba."""

from typing import NamedTuple

from xmstou._types import Floats, Ints

# The kernel works on tiles of so many rows and columns, which fill eight registers of 256 bits.
BLOCK = 4
RUN = 8


class Systems(NamedTuple):
    """Kriging systems as the kernel reads them. Keys and `towards` lie on (system, neighbour).

    The covariance of two neighbours is `table[start_keys[i] + end_keys[j]]`, and `towards` holds
    those with the target. A neighbour must add a variance above `floor` to be used.
    """

    table: Floats
    start_keys: Ints
    end_keys: Ints
    counts: Ints
    towards: Floats
    variance: float
    floor: float


class Censored(NamedTuple):
    """Values less the mean, of which some only bound the field.

    `censoring` is 0 where a value is exact, 1 where the field is above it, and -1 where below.
    """

    values: Floats
    censoring: Floats


class Solution(NamedTuple):
    """For each system its variance, and `weights` if all values are exact, or else a `mean`."""

    weights: Floats
    mean: Floats
    variance: Floats


class Surroundings(NamedTuple):
    """The targets whose neighbours' values are set against the model, and the result for each.

    The targets of the system `s` are `targets[starts[s]:starts[s + 1]]`. `values` lie on (frame,
    place), and `frames` and `places` on (target, neighbour). All are empty if nothing is asked.
    """

    values: Floats
    frames: Ints
    places: Ints
    targets: Ints
    starts: Ints
    roughness: Floats
