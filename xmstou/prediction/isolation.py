"""Warns when the data say nothing about any target, so that the result comes from the model alone.

The usual cause is a mislabelled coordinate, such as metres that are read as kilometres. There is no
warning if even one target has a useful datum, so a forecast may run as far ahead as the user likes.
"""

import dataclasses
import math

import numpy as np
import scipy

from xmstou import _checks
from xmstou._types import Floats, Ints
from xmstou.coordinates import SLOTS
from xmstou.kriging.covariances import latitude_bands, pair_covariance
from xmstou.kriging.search import FEWEST_FRAMES_IN_REACH, SAME_TIME, nearest_frames
from xmstou.prediction import large_grids
from xmstou.prediction.setting import Setting

_USEFUL_CORRELATION = 0.01  # a datum with less explains under 1e-4 of the variance
_ADJACENT = 1.5  # in steps; it includes the next frame and a cell's corners, but nothing further
_TRIED_PLACES = 32  # so many evenly spread targets are tried, and then so many of the nearest
_TRIED_FRAMES = 2 * FEWEST_FRAMES_IN_REACH + 1  # those that every search reaches


def warn_if_isolated(setting: Setting, values: object) -> None:
    """Warn if no target has a useful datum within reach.

    The `values` lie on (replicates..., four slots). Lazy ones are not read.
    """
    frames, places = _occupied(setting, values)
    targets = _placed(setting.targets.places)
    if setting.grid:
        # The sample may miss the targets beside a datum. The nearest point of the grid's box stands
        # in for them, and no target is nearer than that point.
        outline = large_grids.outline(setting.grid, setting.model)
        targets = np.vstack([targets, places.clip(outline.min(axis=0), outline.max(axis=0))])
    _check(setting, frames, places, targets)


def warn_if_hidden_are_isolated(setting: Setting, visible: object, values: object) -> None:
    """Warn in the same way, where the targets are the `values` that are NaN in `visible`."""
    if not (isinstance(visible, np.ndarray) and isinstance(values, np.ndarray)):
        return  # a lazy mask would have to be read
    hidden_frames, hidden_places = _occupied(setting, np.where(np.isnan(visible), values, np.nan))
    at_hidden_times = setting.data.part((hidden_frames, slice(None), slice(None), slice(None)))
    setting = dataclasses.replace(setting, targets=at_hidden_times)
    _check(setting, *_occupied(setting, visible), hidden_places)


def _check(setting: Setting, frames: Ints, places: Floats, targets: Floats) -> None:
    """Warn unless data in these frames and at these positions are of use to one of the targets."""
    if not len(targets):
        return
    if not (len(frames) and len(places)):
        _warn("The data hold no value there: all are missing, or left out.")
        return
    if _is_next_to_data(setting, frames, places, targets):
        return

    if setting.exclusion == "place":  # sensors at one place are left out together
        places = np.unique(places, axis=0)
    tree = scipy.spatial.KDTree(setting.search.scaled(places), balanced_tree=False)
    lags = _lags_within_reach(setting, frames)
    spread = targets[:: math.ceil(len(targets) / _TRIED_PLACES)]
    if _has_useful_datum(setting, places, tree, spread, lags):
        return
    rank = 2 if setting.exclusion == "place" else 1  # the first is then the target's own place
    distances, nearest = tree.query(setting.search.scaled(targets), [rank])
    closest = np.argsort(distances[:, 0])[:_TRIED_PLACES]
    if _has_useful_datum(setting, places, tree, targets[closest], lags):
        return
    if np.isinf(distances).all():
        _warn("Only one place has values.")
        return
    datum = places[nearest[closest[0], 0]]
    _warn(_cause(setting, frames, targets[closest[0]], datum))


def _warn(cause: str) -> None:
    _checks.warn(
        "No target has a datum within reach, so the result has only the model's mean and spread. "
        f"{cause}"
    )


def _placed(places: Floats) -> Floats:
    return np.compress(~np.isnan(places[:, 0]), places, axis=0)


def _occupied(setting: Setting, values: object) -> tuple[Ints, Floats]:
    """Return the frames and the positions that have values. Lazy data are taken to be complete."""
    data = setting.data
    if not isinstance(values, np.ndarray):
        return np.arange(len(data.times)), _placed(data.places)
    is_missing = np.isnan(values).reshape(-1, values.shape[-len(SLOTS)], len(data.places))
    frames = np.flatnonzero(~is_missing.all(axis=(0, 2)))
    return frames, _placed(data.places[~is_missing.all(axis=(0, 1))])


def _time_gaps(setting: Setting, frames: Ints) -> Floats:
    """Return the time from each of the targets' times to the nearest of some frames."""
    clock = setting.data.times[frames]
    times = setting.targets.times
    return np.nan_to_num(np.abs(clock[nearest_frames(clock, times)] - times), nan=np.inf)


def _is_next_to_data(setting: Setting, frames: Ints, places: Floats, targets: Floats) -> bool:
    """Tell quickly whether a target is next to a datum, as in nearly every call."""
    search = setting.search
    is_grid = math.isfinite(search.radius)
    if setting.exclusion == "place":
        return is_grid and len(places) > 1
    if setting.exclusion != "nothing":
        return len(frames) > 1
    if _time_gaps(setting, frames).min() > _ADJACENT * search.time_step:
        return False
    offsets = search.scaled(places - targets[len(targets) // 2])
    # Adjacent stations can be any distance apart, so only a station at the target itself counts.
    near = _ADJACENT if is_grid else 0.0
    return bool(np.vecdot(offsets, offsets).min() <= near**2)


def _lags_within_reach(setting: Setting, frames: Ints) -> Floats:
    """Return the lags to the nearest frames that the search reaches, from three target times.

    One is the time closest to the data. The others are the first and the last, at which advection
    may have carried the data nearer to the targets.
    """
    times = setting.targets.times
    clock = setting.data.times
    best = times[_time_gaps(setting, frames).argmin()]
    by_time = []
    for time in np.array([best, np.nanmin(times), np.nanmax(times)]):
        is_reached = np.abs(frames - nearest_frames(clock, time)) <= setting.search.frames_in_reach
        lags = clock[frames[is_reached]] - time
        by_time.append(lags[np.argsort(np.abs(lags))[:_TRIED_FRAMES]])
    lags = np.unique(np.concatenate(by_time))
    if setting.exclusion == "future":
        return lags[lags < -SAME_TIME * setting.search.time_step]
    return lags if setting.search.drift.any() else lags[np.argsort(np.abs(lags))[:1]]


def _has_useful_datum(
    setting: Setting, places: Floats, tree: scipy.spatial.KDTree, targets: Floats, lags: Floats
) -> bool:
    """Tell whether one of some target places is correlated with its nearest datum at any lag."""
    search = setting.search
    positions = search.scaled(targets)
    centres = positions + lags[:, None, None] * search.drift
    # The nearest may be the target itself, which cross-validation leaves out.
    distances, nearest = tree.query(centres, [1, 2], distance_upper_bound=search.radius)
    lag_of_pair, target_of_pair, _ = np.nonzero(np.isfinite(distances))
    datum_of_pair = nearest[np.isfinite(distances)]
    allowed = np.ones(len(datum_of_pair), bool)
    if setting.exclusion in ("place", "value"):
        offsets = tree.data[datum_of_pair] - positions[target_of_pair]
        allowed = offsets.any(axis=1)
    if not allowed.any():
        return False
    correlations = _correlations(
        setting,
        lags[lag_of_pair[allowed]],
        targets[target_of_pair[allowed]],
        places[datum_of_pair[allowed]],
    )
    return bool(correlations.max() >= _USEFUL_CORRELATION)


def _correlations(setting: Setting, lags: Floats, targets: Floats, data: Floats) -> Floats:
    """Return the size of the correlation in pairs of a target and a datum."""
    band = int(latitude_bands(setting.model, targets[:1])[0])
    even = all(setting.data.even)
    covariance = pair_covariance(setting.model, band, setting.search.time_step, even)
    variance = covariance.variance
    if not variance:
        return np.ones(len(lags))  # a constant field needs no data
    return np.abs(covariance(lags, targets, data)) / variance


def _cause(setting: Setting, frames: Ints, target: Floats, datum: Floats) -> str:
    """Say whether time or space separates the closest target and datum, and by how much."""
    model = setting.model
    search = setting.search
    gap = float(_time_gaps(setting, frames).min())
    duration = f"{gap:,.4g} {model.time_unit or 'units of time'}"
    length = f"{np.linalg.norm(datum - target):,.4g} {model.space_unit or 'units of length'}"
    in_time, in_space = _correlations(
        setting, np.array([gap, 0.0]), np.array([target, target]), np.array([target, datum])
    )
    steps = np.linalg.norm(search.scaled(datum - target))
    is_far = in_space < _USEFUL_CORRELATION or steps > search.radius
    is_late = in_time < _USEFUL_CORRELATION
    if is_far and not is_late:
        return (
            f"In space, the nearest datum is {length} away. If that is not meant, check the "
            "positions, their units and their reference system."
        )
    if gap and not is_far and (is_late or steps <= _ADJACENT):
        return (
            f"In time, the nearest datum is {duration} away. If that is not meant, check the "
            "dates, their unit and their calendar."
        )
    return (
        f"The nearest datum is {duration} away in time, and {length} in space. If that is not "
        "meant, check the labels of both, and the model's units and advection."
    )
