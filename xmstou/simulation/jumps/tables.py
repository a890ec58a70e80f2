"""The plain arrays that kernels take. Nothing here needs numba."""

from typing import NamedTuple

from xmstou._types import Floats, Ints

# A jump is one row of these columns. Its place is in scaled space, on four axes whatever the
# model: x, y, z on the plane; on the globe three Earth-centred axes and the level.
TIME, RATE, AMPLITUDE, PLACE = 0, 1, 2, 3
JUMP_COLUMNS = 7
MEAN_JUMPS_PER_CELL = 12
LANES = 8  # floats in the widest vector registers


class Stream(NamedTuple):
    """The law of the catalogue. It depends on the model alone."""

    labels: Ints  # by band: what keys its random numbers
    slowest: Floats  # by band: its lowest rate
    cell_sizes: Floats  # by band: a cell's duration and width
    segments: Ints  # band b owns rows segments[b] to segments[b + 1] of `quantiles`; sizes follow
    quantiles: Floats  # start, 1 / width, four coefficients, end
    ndim: int


class Shape(NamedTuple):
    """How a jump acts as it ages."""

    lifetime: float  # times 1 / rate
    power: float
    ages: Floats
    radii: Floats
    weights: Floats
    multiples: Floats
    velocity: Floats
    shear: float


class Target(NamedTuple):
    """The part of space-time that jumps must reach."""

    times: Floats
    marks: Floats  # ascending coordinates of each axis, one after another
    starts: Ints  # axis i owns marks[starts[i] : starts[i + 1]]
    solid: Ints  # by axis: whether all between its first and last mark counts
    semi_axes: Floats  # of the globe in scaled space; zero on the plane
    padded: bool  # take all jumps inside the marks, whatever they reach


class Line(NamedTuple):
    """An ascending axis of a Cartesian grid, in scaled space."""

    values: Floats  # followed by `LANES` values that no jump reaches
    size: int
    first: float
    last: float
    per_step: float
    unevenness: float  # how far an index is off if it is computed as if steps were even
    axis: int
    stride: int  # in the sums
    shear: float  # of x, for each unit along this axis


class Balls(NamedTuple):
    """What jumps add at single times: a value in fixed point, within a radius of a centre."""

    frame: Ints
    jump: Ints
    value: Ints
    radius: Floats
    centre: Floats
    origins: Ints  # `origins[jump]` is a ball's row in its batch of jumps
