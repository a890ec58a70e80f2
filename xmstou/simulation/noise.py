"""Terms of noise, whose values are a hash of the key, the time and the place.

Each `add_` function adds one term to contiguous `values` on (time, place). Its `number` counts the
model's terms of the same kind, so that each term gets random numbers of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.ambits.base import Metric
from xmstou.model.components import DrawingPoints
from xmstou.model.distributions import Distribution
from xmstou.model.quantiles import Quantiles
from xmstou.simulation import seeds

_HALVINGS = 36  # then a span is 1e-9 decay times, over which the noise moves by 4e-5 deviations
# Single precision would confuse far-off neighbours, and the last bits of a double differ with how
# a coordinate was computed. Keeping 42 of its 52 bits avoids both.
_DROPPED_BITS = 10
# Sensors at one place have labels this far apart. The stride is odd, so that its multiples differ
# modulo 2⁶⁴, and large, so that none is a neighbour's label. It is part of the random stream.
_SENSOR_STRIDE = 0x5851F42D4C957F2D


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """The points of one piece of one replicate, and the random numbers that belong to them.

    `metric` scales the positions before they are hashed. `sensors` holds the number of each point's
    sensor, so that sensors at one place get different noise.
    """

    key: np.uint64
    domain: Domain
    metric: Metric
    sensors: Ints | None

    @property
    def times(self) -> Floats:
        """The times, in the model's unit."""
        return self.domain.times

    @functools.cached_property
    def places(self) -> Floats:
        """The positions in the model's units, on (space axis, place)."""
        return self.domain.positions(self.metric)

    @functools.cached_property
    def place_labels(self) -> Ints:
        """The integers that are hashed for the noise at each place, on (place, axis)."""
        places = self.domain.places(self.metric)
        labels = _labels(places.reshape(-1, places.shape[-1]))
        if self.sensors is not None:
            # The first sensor gets the same noise as a station that stands alone at that place.
            labels[:, 0] += np.maximum(self.sensors - 1, 0) * _SENSOR_STRIDE
        return labels

    def generator(self) -> np.random.Generator:
        """Return a generator that starts in the same state on every piece."""
        return np.random.default_rng(int(self.key))

    def normals(self, times: Floats, places: Floats) -> Floats:
        """Return independent standard normal numbers on (time, place), for any coordinates."""
        return normals(self.key, times, places.T)


def normals(key: np.uint64, times: Floats, places: Floats) -> Floats:
    """Return standard normal numbers on (time, place), for positions on (place, axis)."""
    from xmstou.simulation.kernels.noise import add_noise

    time_labels = _labels(np.asarray(times, float))
    place_labels = _labels(np.ascontiguousarray(places, float))
    drawn = np.zeros((len(time_labels), len(place_labels)))
    add_noise(key, time_labels, place_labels, *_quantile_table(1.0), drawn)
    return drawn


Noise: TypeAlias = Callable[[Piece, Floats], None]  # an `add_` function, given its first arguments


def add_white(law: float | Distribution, number: int, piece: Piece, values: Floats) -> None:
    """Add an independent draw at each time and place. A float is the variance of a normal law."""
    from xmstou.simulation.kernels.noise import add_noise

    key = seeds.branch(piece.key, seeds.Purpose.WHITE_NOISE, number)
    add_noise(key, _labels(piece.times), piece.place_labels, *_quantile_table(law), values)


def add_ornstein_uhlenbeck(
    variance: float, rate: float, number: int, piece: Piece, values: Floats
) -> None:
    """Add an independent process at each place, which is built as `add_site_noise` describes."""
    from xmstou.simulation.kernels.noise import add_site_noise

    # The ends of a span are drawn independently: over 32 decay times the correlation is 1e-14.
    # The span is a power of two, so that few halvings of it reach a time that is a whole number.
    span = 2.0 ** math.ceil(math.log2(32.0 / rate))
    half_spans = rate * span / 2.0 ** np.arange(1, _HALVINGS + 1)  # in decay times
    spans, ticks = _clock(piece.times, span)
    add_site_noise(
        key=seeds.branch(piece.key, seeds.Purpose.ORNSTEIN_UHLENBECK, number),
        spans=spans,
        ticks=ticks,
        places=piece.place_labels,
        weights=0.5 / np.cosh(half_spans),
        deviations=np.sqrt(np.tanh(half_spans)),
        scale=math.sqrt(variance),
        ends=np.empty((_HALVINGS + 1, 2)),
        out=values,
    )


def add_values(
    function: Callable[[DrawingPoints], Floats], number: int, piece: Piece, values: Floats
) -> None:
    """Add the values that a component computes itself."""
    # The number 0 would give the replicate's own key, and `normals` would then repeat the nugget.
    key = seeds.branch(piece.key, seeds.Purpose.VALUES, number + 1)
    values += function(dataclasses.replace(piece, key=key))


def _clock(times: Floats, span: float) -> tuple[Ints, Ints]:
    """Return each time as a number of whole spans, and a number of ticks into the next span."""
    ticks_per_span = 2.0**_HALVINGS
    spans, remainders = np.divmod(times, span)
    carried, ticks = np.divmod(np.rint(remainders / span * ticks_per_span), ticks_per_span)
    return (spans + carried).astype(np.int64), ticks.astype(np.int64)


def _labels(coordinates: Floats) -> Ints:
    """Return the rounded bits of each coordinate."""
    bits = (coordinates + 0.0).view(np.int64)  # adding zero turns -0.0 into 0.0
    half = 1 << (_DROPPED_BITS - 1)
    return np.asarray((bits + half) >> _DROPPED_BITS)


@functools.lru_cache(maxsize=16)
def _quantile_table(law: float | Distribution) -> tuple[Floats, Ints]:
    """Return a law's quantile table, and the row of it at each of evenly spaced probabilities."""
    frozen = scipy.stats.norm(scale=law**0.5) if isinstance(law, float) else law
    quantiles = Quantiles.of_distribution(frozen)
    # The guide has several cells for each row of the table, so that most draws need no search.
    probabilities = np.linspace(0, 1, 2**12 + 1)
    guide = np.searchsorted(quantiles.starts[1:], probabilities, "right")
    return quantiles.table(), guide
