"""Decides whether a fit gets patterns, fits them, and leaves the rest for the cones.

It starts from the stationary model of the whole field. That is the candidate which patterns must
beat, and missing or censored values are drawn from it.
"""

import math
from typing import Any

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import COLUMN, LEVEL, ROW, SLOTS, TIME, Coordinates, Observations
from xmstou.coordinates.points import Points
from xmstou.fitting.moments import periods
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Anomalies, Standardised
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.model import RandomField
from xmstou.patterns import Patterns, eofs, estimation, selection
from xmstou.patterns.frames import Network
from xmstou.patterns.selection import Panel, Shape
from xmstou.prediction import ensembles
from xmstou.process import Process
from xmstou.transforms.laws import Latent
from xmstou.transforms.seasons import Seasons, is_only_weather

_PANEL = 128  # places; the choice costs the cube of their number
_FRAMES_PER_PATTERN = 3
_FEWEST_FRAMES = 30  # three for each period that is held out
_MOST_LOADINGS = 2**25  # they take 128 MB of a fit's file
_LAGS_OF_SERIES = 48  # as many as kriging has neighbours


def candidates(
    coordinates: Coordinates, options: Options, to_choose: set[str]
) -> dict[int, list[int]]:
    """Return the numbers of patterns to try for each seasonal sharpness, or refuse the options."""
    is_asked = options.has_patterns
    frames = int(np.sum(coordinates.index[TIME] >= 0))
    places = math.prod(coordinates.shape[LEVEL:])
    if frames < _FEWEST_FRAMES or not periods.is_even(coordinates, TIME):
        if is_asked:
            raise ValueError(
                f"Patterns and seasons need {_FEWEST_FRAMES} times or more, in even steps. "
                "Leave out patterns= and seasonal=, or use a longer or resampled record."
            )
        return {}
    # Jumps would not show under Gaussian amplitudes, and the storms of a few days are no climate.
    is_worth_trying = options.marginal != "none" and not is_only_weather(coordinates)
    if not (is_asked or ("patterns" in to_choose and is_worth_trying)):
        return {}

    seasons = Seasons.for_record(coordinates).in_year if places > 1 else 1
    if options.seasonal and seasons == 1:
        raise ValueError(
            "seasonal=True needs several places, and two years of dates in steps of under a year. "
            "Leave it out. For a seasonal mean and spread, use mean=['year'] and scale=['year']."
        )
    sharpnesses = [] if options.seasonal else [0]
    if seasons > 1 and (options.seasonal or "seasonal" in to_choose):
        sharpnesses += selection.SHARPNESSES
    by_sharpness = {}
    for sharpness in sharpnesses:
        storable = _MOST_LOADINGS // (places * (seasons if sharpness else 1)) - 1
        most = min(estimation.MOST_PATTERNS, places, frames // _FRAMES_PER_PATTERN, storable)
        tried = [options.patterns] if options.patterns else selection.COUNTS
        if counts := [count for count in tried if count <= most]:
            by_sharpness[sharpness] = counts
        elif is_asked and not by_sharpness:
            raise ValueError(
                f"These data admit at most {max(most, 0)} patterns: {estimation.MOST_PATTERNS} in "
                f"any case, one for each place, one for every {_FRAMES_PER_PATTERN} times, and "
                f"{_MOST_LOADINGS:,} loadings in all. Ask for fewer, or coarsen a very large grid."
            )
    return by_sharpness


@_parallel.serial_blas()
def fit(
    standardised: Standardised,
    coordinates: Coordinates,
    stationary: Process,
    tried: dict[int, list[int]],
) -> tuple[Patterns, Anomalies, float] | None:
    """Return the patterns, the rest and their overfit; None if the `stationary` does as well."""
    sample = standardised.sample
    at_sample = coordinates.part(sample.where)
    scaling = standardised.transform.as_fitted.part(sample.where)
    latent = Latent(*map(_as_series, scaling.law.latent(sample.values, *scaling.parameters())))
    is_missing = np.isnan(latent.z)
    is_missing = is_missing[~is_missing.all(axis=-1)]  # missing frames are no gaps
    counts = np.count_nonzero(~is_missing, axis=0)
    network = Network.from_positions(at_sample.positions(), at_sample.shape[LEVEL])
    picks = network.order[2 * counts[network.order] >= counts.max()][:_PANEL]

    seasons = Seasons.for_record(coordinates)._replace(in_day=1, day_offset=0.0)
    areas = at_sample.picked(coordinates.geometry.areas, [ROW, COLUMN])
    areas = np.broadcast_to(areas, at_sample.shape[LEVEL:]).ravel()[picks]
    panel = Panel(
        series=latent.z[..., picks],
        areas=np.maximum(areas / areas.max(), 0.01),  # a pole's cells may have none
        distances=network.distances(picks),
        classes=seasons.nearest(seasons.phases(coordinates)),
        seasons=seasons.in_year,
    )
    anomalies = standardised.anomalies
    options = standardised.options
    censoring = latent.censoring[..., picks]
    shape = _chosen(panel, censoring, at_sample, picks, stationary.kriging_model, tried, options)
    if not shape.patterns:
        return None

    observations = anomalies.observations
    is_observed = ~np.isnan(_by_replicate(observations.values))
    field = _by_replicate(observations.values)
    has_gaps = bool(is_missing[:, counts > 0].any())
    if has_gaps or scaling.law.has_atoms:
        data = Observations(standardised.values, coordinates)
        field = ensembles.completed(stationary, standardised.transform.as_fitted, data, has_gaps)
    series, is_seen = _parallel.compute(
        *(_as_series(each[:, *sample.where])[..., picks] for each in (field, is_observed))
    )
    series = np.where(is_seen.any(axis=-1, keepdims=True), np.nan_to_num(series), np.nan)
    panel = panel._replace(series=series)
    patterns, rest = estimation.estimate(field, is_observed, panel, shape, seasons, coordinates)
    rest = observations.with_values(rest.reshape(observations.values.shape))
    return patterns, Anomalies(rest, anomalies.mean_design), selection.overfit(panel, shape)


def _chosen(
    panel: Panel,
    censoring: Floats,
    at_sample: Coordinates,
    picks: Ints,
    model: RandomField,
    tried: dict[int, list[int]],
    options: Options,
) -> Shape:
    is_asked = options.has_patterns
    places = len(picks)
    if options.patterns > places:
        raise ValueError(
            f"Only {places} places have enough values for patterns. Ask for that many or fewer."
        )
    if places == 1 and (is_asked or censoring.any()):  # amplitudes cannot predict an atom
        return Shape(patterns=int(bool(is_asked)))

    points = Points.from_coordinates(at_sample, model)
    positions = points.places[picks]
    step = (points.times[-1] - points.times[0]) / (len(points.times) - 1)
    band = int(np.median(latitude_bands(model, positions)))
    covariance = pair_covariance(model, band, step, even=False)
    if places == 1:
        positions = positions.repeat(_LAGS_OF_SERIES + 1, axis=0)
        in_time = covariance(step * np.arange(len(positions)), positions, positions)
        return selection.best_for_series(panel.series, in_time)

    first, second = np.triu_indices(places, 1)
    differ = np.ones(len(first), bool)
    pairs = covariance(np.zeros(len(first)), positions[first], positions[second], differ)
    correlation = scipy.spatial.distance.squareform(pairs / covariance.variance) + np.eye(places)
    # Places that repeat each other, as the cells of a pole do, would make the matrix singular.
    ridge = eofs.LEAST_WEIGHT**2 - min(np.linalg.eigvalsh(correlation)[0], 0)
    correlation = eofs.correlation_of(correlation + ridge * np.eye(places))
    series = selection.completed(Latent(panel.series, censoring), correlation)
    tried = {each: [n for n in counts if n <= places] for each, counts in tried.items()}
    return selection.best(panel._replace(series=series), correlation, tried, may_lack=not is_asked)


def _by_replicate(values: Any) -> Any:
    return values.reshape(-1, *values.shape[-len(SLOTS) :])


def _as_series(values: Any) -> Any:
    """Values on (replicates..., four slots), on (replicate, time, place)."""
    values = _by_replicate(values)
    return values.reshape(*values.shape[:2], -1)
