"""The plain arrays that the kernels of jumps take. Nothing here needs numba.

Places are in *scaled space*, where each axis is divided by the ambit set's speed along it. What a
jump reaches at one time is then a ball, or a sheared one if the model's ellipse is turned.
"""

from typing import NamedTuple

from xmstou._types import Floats, Ints

# A place has four axes whatever the model: x, y and z on the plane, and on the globe three
# Earth-centred axes and the level. Those that a model lacks hold zeros.
AXES = 4

# A jump is one row of a table with these columns.
TIME = 0
RATE = 1  # at which it decays
AMPLITUDE = 2  # its size at birth
PLACE = 3  # the first of the `AXES` columns of its place
JUMP_COLUMNS = PLACE + AXES

# Fuller cells mean fewer cells to visit, but more jumps that are drawn and miss the target. The
# number is part of the random stream: another one gives every seed another field.
MEAN_JUMPS_PER_CELL = 12
# The fullest cells of a stable seed have a mean of 18.5. The chance of more than this is then below
# 1e-16, too small for a uniform float to draw.
MOST_JUMPS_PER_CELL = 64

LANES = 8  # floats in the widest vector registers

# Tests that only save work widen a ball by this factor, which is far more than any rounding error.
# They then never drop a jump that the exact test would keep.
SLACK = 1 + 1e-9


class Stream(NamedTuple):
    """The law of all the jumps of a model.

    Rates are cut into bands. Each band cuts space-time into cells of its own size, and each cell
    holds a Poisson number of jumps.

    Attributes
    ----------
    labels
        For each band, the number that is hashed into its random numbers.
    slowest
        For each band, its lowest rate.
    cell_sizes
        For each band, the duration of its cells, and their width along each axis of space.
    count_cdfs
        For each band, the chance that a cell holds at most 0, 1, 2, ... jumps.
    segments
        Rows `segments[b]` to `segments[b + 1]` of `quantiles` hold the law of band b's rates. The
        last segment holds the law of the amplitudes.
    quantiles
        The pieces of those laws, as `numerics.quantile` reads them.
    ndim
        The number of axes of space.
    """

    labels: Ints
    slowest: Floats
    cell_sizes: Floats
    count_cdfs: Floats
    segments: Ints
    quantiles: Floats
    ndim: int


class Shape(NamedTuple):
    """How a jump acts as it ages.

    Attributes
    ----------
    lifetime
        A jump is dropped at the age `lifetime / rate`.
    power, ages, radii
        Its radius is the broken line through `ages` and `radii`, or `age**power` if they are empty.
    weights, multiples
        It decays as `Σ weight exp(-multiple rate age)`.
    velocity
        The velocity of its centre, on the four axes.
    shear
        How far the middle of its ball moves along x, for each unit along y.
    """

    lifetime: float
    power: float
    ages: Floats
    radii: Floats
    weights: Floats
    multiples: Floats
    velocity: Floats
    shear: float


class Target(NamedTuple):
    """The part of space-time that jumps must reach to be drawn.

    Attributes
    ----------
    times
        The times of the frames, ascending.
    marks, starts
        The marks are the points' coordinates along each axis, one axis after the other. Those of
        axis i are `marks[starts[i] : starts[i + 1]]`, and they ascend.
    solid
        For each axis, whether the target fills the range of its marks, or lies at the marks only.
    semi_axes
        The semi-axes of the globe in scaled space, or zeros on the plane.
    padded
        Whether to take all jumps that are born within the times and marks, whatever they reach.
    """

    times: Floats
    marks: Floats
    starts: Ints
    solid: Ints
    semi_axes: Floats
    padded: bool


class Line(NamedTuple):
    """An ascending axis of a Cartesian grid, in scaled space.

    Attributes
    ----------
    values
        The coordinates, followed by `LANES` values that no jump reaches.
    size, first, last
        The number of coordinates, the lowest and the highest.
    per_step
        One over the mean step.
    unevenness
        How far off an index can be if it is computed as if the steps were even.
    axis
        Which of the four axes of a place it is.
    stride
        How far apart two neighbours along it lie in the flat sums.
    shear
        How far the middle of a ball moves along x, for each unit along this axis.
    """

    values: Floats
    size: int
    first: float
    last: float
    per_step: float
    unevenness: float
    axis: int
    stride: int
    shear: float


class Balls(NamedTuple):
    """What jumps add at single times: each ball adds one value within a radius of a centre.

    Attributes
    ----------
    frame
        For each ball, the index of its time.
    jump
        For each ball, its jump, counted in the order of birth.
    value
        For each ball, what it adds, as a multiple of the `Truncation`'s quantum.
    radius, centre
        For each ball, its radius, and its centre on the four axes.
    origins
        For each jump in the order of birth, its row in the batch that was drawn.
    """

    frame: Ints
    jump: Ints
    value: Ints
    radius: Floats
    centre: Floats
    origins: Ints
