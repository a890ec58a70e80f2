"""Decides whether a fit gets patterns, fits them, and leaves the rest for the cones.

It starts from the stationary model of the whole field. That is the candidate which patterns must
beat, and missing or censored values are drawn from it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations, slots
from xmstou.coordinates.points import Points
from xmstou.fitting.moments import periods
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Standardised
from xmstou.fitting.thinned import FEWEST_FRAMES, ThinnedField
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.model import RandomField
from xmstou.patterns import Patterns, eofs, estimation, selection
from xmstou.patterns.selection import Candidate, PanelSeries
from xmstou.prediction import ensembles
from xmstou.process import Process
from xmstou.transforms.seasons import Seasons, is_only_weather

_FRAMES_PER_PATTERN = 3
_MOST_LOADINGS = 2**25  # they take 128 MB of a fit's file
_LAGS_OF_SERIES = 48  # as many as kriging has neighbours


def candidates(
    coordinates: Coordinates, options: Options, to_choose: set[str]
) -> dict[int, list[int]]:
    """Return the numbers of patterns to try for each seasonal sharpness, or refuse the options."""
    is_asked = options.has_patterns
    frames = int(np.sum(coordinates.index[TIME] >= 0))
    places = math.prod(coordinates.shape[LEVEL:])
    if frames < FEWEST_FRAMES or not periods.is_even(coordinates, TIME):
        if is_asked:
            raise ValueError(
                f"Patterns and seasons need {FEWEST_FRAMES} times or more, in even steps. "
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
        most = most_patterns(coordinates, frames, sharpness)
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


def most_patterns(coordinates: Coordinates, frames: int, sharpness: int, variables: int = 1) -> int:
    """Return how many patterns so many frames admit, and a fit can hold."""
    places = math.prod(coordinates.shape[LEVEL:])
    storable = (
        _MOST_LOADINGS // (places * (seasons_of(coordinates).in_year if sharpness else 1)) - 1
    )
    return min(
        estimation.MOST_PATTERNS, variables * places, frames // _FRAMES_PER_PATTERN, storable
    )


class Survey(NamedTuple):
    """One variable's `Z` on (replicate, four slots), its panel, and the patterns that it chose.

    `field` holds a draw of any censored and missing values. It is a function, since a large field
    is drawn only if it is needed.
    """

    field: Callable[[], Any]
    is_observed: Any
    thinned: ThinnedField
    panel: PanelSeries
    shape: Candidate


@_parallel.serial_blas()
def survey(
    standardised: Standardised,
    coordinates: Coordinates,
    stationary: Process,
    observed: xr.DataArray,
    tried: dict[int, list[int]],
) -> Survey | None:
    """Choose patterns beside the `stationary` model; return None if there are too few values.

    `observed` is the data's grid in the model's units.
    """
    is_asked = standardised.options.has_patterns
    thinned = ThinnedField.from_sample(standardised, coordinates)
    if not thinned.suffices(standardised.options):
        return None
    seasons = seasons_of(coordinates)
    completed = thinned.completed(stationary, observed)
    panel = PanelSeries(
        series=thinned.on_panel(completed, thinned.is_known),
        areas=thinned.areas,
        distances=thinned.network.distances(thinned.picks),
        classes=seasons.nearest(seasons.phases(coordinates)),
        seasons=seasons.in_year,
    )
    shape = _chosen(panel, thinned, stationary.kriging_model, tried, may_lack=not is_asked)
    anomalies = slots.by_replicate(standardised.anomalies.observations.values)

    @functools.cache
    def field() -> Any:
        if completed.size == anomalies.size:  # the sample is all of the data
            return completed.reshape(anomalies.shape)
        if thinned.is_complete:
            return anomalies
        data = Observations(standardised.values, coordinates)
        scaling = standardised.transform.as_fitted
        return ensembles.completed(stationary, scaling, data, thinned.has_gaps)

    return Survey(field, ~np.isnan(anomalies), thinned, panel, shape)


def seasons_of(coordinates: Coordinates) -> Seasons:
    """Return the classes of the year between which maps may change."""
    return Seasons.for_record(coordinates)._replace(in_day=1, day_offset=0.0)


def _panel_of(survey: Survey) -> PanelSeries:
    """Return the panel with the series of the whole field's draw."""
    thinned = survey.thinned
    series = thinned.on_panel(*map(thinned.taken_from, (survey.field(), survey.is_observed)))
    return survey.panel._replace(series=series)


@_parallel.serial_blas()
def fit(
    surveys: Sequence[Survey], shape: Candidate, coordinates: Coordinates
) -> list[tuple[Patterns, Any, float]]:
    """Return each variable's patterns, its rest and their overfit. All share the amplitudes."""
    panel = PanelSeries.joined([(_panel_of(each), each.shape.patterns) for each in surveys])
    fields = [(each.field(), each.is_observed) for each in surveys]
    found = estimation.estimate(fields, panel, shape, seasons_of(coordinates), coordinates)
    return [
        (*each, loss) for each, loss in zip(found, selection.overfit(panel, shape), strict=True)
    ]


def _chosen(
    panel: PanelSeries,
    thinned: ThinnedField,
    model: RandomField,
    tried: dict[int, list[int]],
    may_lack: bool,
) -> Candidate:
    """Return the best shape, beside the stationary model."""
    picks = thinned.picks
    points = Points.from_coordinates(thinned.coordinates, model)
    positions = points.places[picks]
    step = (points.times[-1] - points.times[0]) / (len(points.times) - 1)
    band = int(np.median(latitude_bands(model, positions)))
    covariance = pair_covariance(model, band, step, even=False)
    first, second = np.indices((len(picks), len(picks))).reshape(2, -1)

    def correlations(steps: int) -> Floats:
        lags = np.full(len(first), steps * step)
        pairs = covariance(lags, positions[first], positions[second], first != second)
        by_place = pairs.reshape(len(picks), -1) / covariance.variance
        return np.asarray((by_place + by_place.T) / 2)

    if len(picks) == 1 and not may_lack:
        return Candidate(patterns=1)
    if len(picks) == 1:
        in_time = np.ravel([correlations(lag) for lag in range(_LAGS_OF_SERIES + 1)])
        return selection.best_for_series(panel.series, in_time)
    at_once = correlations(0)
    of_changes = _regular(2 * (at_once - correlations(1)))
    tried = {each: [n for n in counts if n <= len(picks)] for each, counts in tried.items()}
    return selection.best(panel, _regular(at_once), of_changes, tried, may_lack)


def _regular(covariance: Floats) -> Floats:
    """Add a little noise, since places may repeat each other, as the cells of a pole do."""
    ridge = eofs.LEAST_WEIGHT**2 - min(np.linalg.eigvalsh(covariance)[0], 0)
    return np.asarray(covariance + ridge * np.eye(len(covariance)))
