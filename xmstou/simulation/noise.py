"""Terms whose values are named by the seed, the time and the place, with no jumps or waves."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.coordinates.domain.domain import Domain
from xmstou.model.ambits.base import Metric
from xmstou.model.components import Points
from xmstou.model.distributions import Distribution
from xmstou.model.quantiles import Quantiles
from xmstou.simulation import seeds

_DECAY_TIMES = 32.0  # between independent values of the site noise: a correlation of 1e-14
_HALVINGS = 36  # then a span is 1e-9 decay times, over which the noise moves by 4e-5 deviations
# Single precision would confuse far-off neighbours, and the last bits of a double differ with how
# a coordinate was computed. Keeping 42 of its 52 bits avoids both.
_DROPPED_BITS = 10
_GUIDE_CELLS = 2**12  # several for each row of a quantile table, so that most need no search
# Odd, so that each sensor's multiple of it differs modulo 2⁶⁴; and large, so that it does not turn
# a place's label into a neighbour's. It is part of the random stream.
_SENSOR_STRIDE = 0x5851F42D4C957F2D


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """The points of one piece of one replicate. `metric` is that of the leading ambit field.

    With `sensors`, the number of each point's sensor, those at one place get noise of their own.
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
    def place_labels(self) -> Ints:
        """The integers that key the noise at each place, on (place, axis)."""
        places = self.domain.places(self.metric)
        labels = _labels(places.reshape(-1, places.shape[-1]))
        if self.sensors is not None:
            # The first sensor has the noise of the place itself, as a station that stands alone.
            labels[:, 0] += np.maximum(self.sensors - 1, 0) * _SENSOR_STRIDE
        return labels


class Noise(Protocol):
    """One independent term."""

    def add_to(self, values: Floats, piece: Piece) -> None:
        """Add the term to contiguous `values` on (time, place)."""


@dataclasses.dataclass(frozen=True, eq=False)
class WhiteNoise:
    """An independent draw at each time and place. A float stands for a normal law's variance."""

    law: float | Distribution
    number: int

    def add_to(self, values: Floats, piece: Piece) -> None:
        """Add the term to contiguous `values` on (time, place)."""
        from xmstou.simulation.kernels.noise import add_noise

        key = seeds.branch(piece.key, seeds.Purpose.WHITE_NOISE, self.number)
        add_noise(key, _labels(piece.times), piece.place_labels, *_quantile_table(self.law), values)


@dataclasses.dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck:
    """An independent process at each place, built as `add_site_noise` describes."""

    variance: float
    rate: float
    number: int

    def add_to(self, values: Floats, piece: Piece) -> None:
        """Add the term to contiguous `values` on (time, place)."""
        from xmstou.simulation.kernels.noise import add_site_noise

        # A power of two, so that whole times are reached after few halvings.
        span = 2.0 ** math.ceil(math.log2(_DECAY_TIMES / self.rate))
        half_spans = self.rate * span / 2.0 ** np.arange(1, _HALVINGS + 1)  # in decay times
        spans, ticks = _clock(piece.times, span)
        add_site_noise(
            key=seeds.branch(piece.key, seeds.Purpose.ORNSTEIN_UHLENBECK, self.number),
            spans=spans,
            ticks=ticks,
            places=piece.place_labels,
            weights=0.5 / np.cosh(half_spans),
            deviations=np.sqrt(np.tanh(half_spans)),
            scale=math.sqrt(self.variance),
            ends=np.empty((_HALVINGS + 1, 2)),
            out=values,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Values:
    """Whatever a component computes itself from `Points`."""

    function: Callable[[Points], Floats]
    number: int

    def add_to(self, values: Floats, piece: Piece) -> None:
        """Add the term to contiguous `values` on (time, place)."""
        # Never the replicate's own key: with that, `normals` would repeat the nugget.
        key = seeds.branch(piece.key, seeds.Purpose.VALUES, self.number + 1)
        values += self.function(_Points(key, piece.times, piece.domain.positions(piece.metric)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Points:
    """What the protocol `Points` promises to a component."""

    key: np.uint64
    times: Floats
    places: Floats

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(int(self.key))

    def normals(self, times: Floats, places: Floats) -> Floats:
        from xmstou.simulation.kernels.noise import add_noise

        time_labels = _labels(np.asarray(times, float))
        place_labels = _labels(np.ascontiguousarray(places.T, float))
        normals = np.zeros((len(time_labels), len(place_labels)))
        add_noise(self.key, time_labels, place_labels, *_quantile_table(1.0), normals)
        return normals


def _clock(times: Floats, span: float) -> tuple[Ints, Ints]:
    """Return each time as whole spans, and the nearest tick within the next."""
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
    """Return the table of a law, and the guide to its rows."""
    frozen = scipy.stats.norm(scale=law**0.5) if isinstance(law, float) else law
    quantiles = Quantiles.of_distribution(frozen)
    probabilities = np.linspace(0, 1, _GUIDE_CELLS + 1)
    guide = np.searchsorted(quantiles.starts[1:], probabilities, "right")
    return quantiles.table(), guide
