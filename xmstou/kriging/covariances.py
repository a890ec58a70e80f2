"""The model's covariance for pairs of points, on the plane or on the sphere."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from xmstou._types import Bools, Floats, Ints
from xmstou.coordinates import sphere
from xmstou.kriging.coupling import JointFinder
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.polar_caps import PolarCap
from xmstou.kriging.search import SAME_TIME
from xmstou.model import RandomField, covariance_of, leading_field_of
from xmstou.model.covariance import Covariance
from xmstou.model.footprint import filter_reach

# The degrees of latitude that share one tangent plane. Narrower bands would follow the footprint
# more closely, but each band needs a table of its own.
_BAND_WIDTH = 10.0
# The distance assumed between two sensors at one place. It is so short that only noise loses
# its correlation, yet its square does not underflow.
_BETWEEN_SENSORS = 1e-100

# A neighbour is skipped if its variance, given the earlier ones, is below this share of the
# field's. Numerical errors in the covariances would otherwise decide its weight.
_EXACT_FLOOR = 1e-11  # for covariances that are exact up to rounding
_BLURRED_FLOOR = 1e-8  # for the tabulated covariances of a footprint with a length
_INTERPOLATED_FLOOR = 1e-4  # for a footprint's covariances between its steps


@dataclasses.dataclass(frozen=True, eq=False)
class PairCovariance:
    """The covariance of pairs of points, from their time lag and their two positions.

    Attributes
    ----------
    covariance : Covariance
        The model's covariance as a function of the lag.
    variance : float
        The covariance of a point with itself. In a polar cap it is only a typical value.
    time_step : float
        The typical time between two frames.
    on_tangent_plane : bool
        Whether `covariance` takes lags east and north, in place of chords through the sphere.
    interpolate : bool
        Whether lags between the steps of a footprint are interpolated.
    floor : float
        The least share of the variance that a neighbour must add to the earlier ones.
    cap : PolarCap or None
        Around a pole, it gives the covariance of the smoothed components.
    """

    covariance: Covariance
    variance: float
    time_step: float
    on_tangent_plane: bool
    interpolate: bool
    floor: float
    cap: PolarCap | None = None

    def variances(self, places: Floats) -> Floats:
        """Return the variance at positions on (place, axis)."""
        if self.cap is None:
            return np.full(len(places), self.variance)
        return self(np.zeros(len(places)), places, places)

    def __call__(
        self, time_lags: Floats, starts: Floats, ends: Floats, sensors_differ: Bools | None = None
    ) -> Floats:
        """Return the covariances for time lags on (pair,) and positions on (pair, axis).

        Two points at one place share the field. They share its noise too, unless `sensors_differ`.
        """
        lags = np.empty((1 + starts.shape[1], len(time_lags)))  # each component in one run
        lags[0] = time_lags
        lags[1:] = (ends - starts).T
        # The nugget and site noise act at lags of exactly zero, which rounding must not hide.
        same_time = np.abs(time_lags) < SAME_TIME * self.time_step
        lags[0, same_time] = 0.0
        same_place = ~lags[1:].any(axis=0)  # the points of one place have equal positions
        if self.on_tangent_plane:
            lags = _east_and_north(lags, starts, ends)
        if self.cap is None:
            covariances = self.covariance(lags, interpolate=self.interpolate)
        else:
            noise = self.covariance.noise_variance - self.covariance.noise_semivariance(lags)
            covariances = self.cap(lags, starts, ends) + noise
        if sensors_differ is not None:
            colocated = same_place & sensors_differ
            covariances[colocated] -= self._unshared_noise(lags[:, colocated])
        return covariances

    def _unshared_noise(self, lags: Floats) -> Floats:
        """Return the part of the covariance at one place that two sensors there do not share."""
        side_by_side = lags.copy()
        side_by_side[1] = _BETWEEN_SENSORS
        semivariance = self.covariance.noise_semivariance
        return semivariance(side_by_side) - semivariance(lags)


def latitude_bands(model: RandomField, places: Floats) -> Ints:
    """Return the band whose `pair_covariance` serves each place. Most models need only band 0."""
    if not _needs_tangent_plane(model):
        return np.zeros(len(places), np.int64)
    _, latitudes = sphere.lon_and_lat(places)
    return np.rint(np.abs(np.nan_to_num(latitudes)) / _BAND_WIDTH).astype(np.int64)


# The cache keeps a footprint's tables between batches. There are ten bands from equator to pole.
@functools.lru_cache(maxsize=16)
def pair_covariance(model: RandomField, band: int, time_step: float, even: bool) -> PairCovariance:
    """Return the covariance in one band. `even` tells whether all axes of the data are even."""
    covariance = covariance_of(model)
    _, *space_filters = covariance.filters
    smoothed_in_space = any(axis_filter.reach for axis_filter in space_filters)
    on_tangent_plane = _needs_tangent_plane(model)
    if on_tangent_plane:
        covariance = covariance.on_tangent_plane(band * _BAND_WIDTH)
    floor = _BLURRED_FLOOR if leading_field_of(model).footprint_length else _EXACT_FLOOR
    no_lag = np.zeros((1 + len(leading_field_of(model).axes) - on_tangent_plane, 1))
    return PairCovariance(
        covariance=covariance,
        variance=float(covariance(no_lag, interpolate=smoothed_in_space)[0]),
        time_step=time_step,
        on_tangent_plane=on_tangent_plane,
        interpolate=smoothed_in_space,
        floor=_INTERPOLATED_FLOOR if smoothed_in_space and not even else floor,
    )


def by_covariances(
    models: Sequence[RandomField], band: int, finder: JointFinder, neighbourhoods: Neighbourhoods
) -> Iterator[tuple[tuple[PairCovariance, ...], Neighbourhoods]]:
    """Split the targets of one band into parts, in which each model has one covariance."""
    if not models:
        yield (), neighbourhoods
        return
    for covariance, part in _by_covariance(models[0], band, finder, neighbourhoods):
        for of_others, smaller in by_covariances(models[1:], band, finder, part):
            yield (covariance, *of_others), smaller


def _by_covariance(
    model: RandomField, band: int, finder: JointFinder, neighbourhoods: Neighbourhoods
) -> Iterator[tuple[PairCovariance, Neighbourhoods]]:
    """Share the targets of one band between the two polar caps and the band's own covariance."""
    search = finder.search
    of_band = pair_covariance(model, band, search.time_step, all(finder.data.even))
    east_and_north = of_band.covariance.filters[1:3]
    if of_band.on_tangent_plane and all(axis_filter.reach for axis_filter in east_and_north):
        for pole in (-90, 90):
            of_cap = _in_cap(model, pole, search.time_step, search.first_latitude)
            assert of_cap.cap is not None
            served = of_cap.cap.served(finder, neighbourhoods)
            if served.size:
                yield of_cap, neighbourhoods.take(served)
                others = np.delete(np.arange(len(neighbourhoods.counts)), served)
                neighbourhoods = neighbourhoods.take(others)
    if neighbourhoods.counts.size:
        yield of_band, neighbourhoods


@functools.lru_cache(maxsize=4)
def _in_cap(model: RandomField, pole: int, time_step: float, latitude: float) -> PairCovariance:
    """Return the covariance around a pole, for a grid that has a row at `latitude`."""
    return PairCovariance(
        covariance=covariance_of(model),
        variance=model.variance,
        time_step=time_step,
        on_tangent_plane=False,
        interpolate=True,
        floor=_INTERPOLATED_FLOOR,
        cap=PolarCap(model, pole, latitude),
    )


def _needs_tangent_plane(model: RandomField) -> bool:
    """A footprint follows the grid's lines, so on the sphere it differs with the latitude."""
    is_filtered = model.footprint is not None and filter_reach(model.footprint.space) > 0
    return is_filtered and "lon" in leading_field_of(model).axes


def _east_and_north(lags: Floats, starts: Floats, ends: Floats) -> Floats:
    """Turn the chords in `lags` into lags east and north, with the same lengths."""
    start_lon, start_lat = sphere.lon_and_lat(starts)
    end_lon, end_lat = sphere.lon_and_lat(ends)
    east, north = sphere.separation(start_lat, end_lat, end_lon - start_lon)
    chord = np.linalg.norm(lags[1:4], axis=0)
    length = np.hypot(east, north)
    flat = np.array([east, north]) * chord / np.where(length > 0, length, 1.0)
    return np.vstack([lags[:1], flat, lags[4:]])
