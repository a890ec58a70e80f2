"""Decides whether a fit gets patterns, fits them, and leaves the rest for the cones.

It starts from the stationary model of the whole field. That is the candidate which patterns must
beat, and missing or censored values are drawn from it.
"""

import math

import numpy as np
import xarray as xr

from xmstou import _parallel
from xmstou._types import Floats
from xmstou.coordinates import LEVEL, TIME, Coordinates, Observations, slots
from xmstou.coordinates.points import Points
from xmstou.fitting.moments import periods
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Anomalies, Standardised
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
    observed: xr.DataArray,
    tried: dict[int, list[int]],
) -> tuple[Patterns, Anomalies, float] | None:
    """Return the patterns, the rest and their overfit; None if the `stationary` does as well.

    `observed` is the data's grid in the model's units.
    """
    is_asked = standardised.options.has_patterns
    thinned = ThinnedField.from_sample(standardised, coordinates)
    if not thinned.suffices(standardised.options):
        return None
    seasons = Seasons.for_record(coordinates)._replace(in_day=1, day_offset=0.0)
    completed = thinned.completed(stationary, observed)
    panel = PanelSeries(
        series=thinned.on_panel(completed, thinned.is_known),
        areas=thinned.areas,
        distances=thinned.network.distances(thinned.picks),
        classes=seasons.nearest(seasons.phases(coordinates)),
        seasons=seasons.in_year,
    )
    shape = _chosen(panel, thinned, stationary.kriging_model, tried, may_lack=not is_asked)
    if not shape.patterns:
        return None

    observations = standardised.anomalies.observations
    field = slots.by_replicate(observations.values)
    is_observed = ~np.isnan(field)
    if completed.size == field.size:  # the sample is all of the data
        field = completed.reshape(field.shape)
    elif not thinned.is_complete:
        data = Observations(standardised.values, coordinates)
        scaling = standardised.transform.as_fitted
        field = ensembles.completed(stationary, scaling, data, thinned.has_gaps)
    panel = panel._replace(series=thinned.on_panel(*map(thinned.taken_from, (field, is_observed))))
    patterns, rest = estimation.estimate(field, is_observed, panel, shape, seasons, coordinates)
    rest = observations.with_values(rest.reshape(observations.values.shape))
    design = standardised.anomalies.mean_design
    return patterns, Anomalies(rest, design), selection.overfit(panel, shape)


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
