"""Chooses the number of patterns, and how they change with the season, by held-out likelihood.

Each candidate is a covariance `Σ` between a sample of places, made from nine tenths of the record.
Its score on the other tenth is the sum of `log det Σ + z' Σ⁻¹ z` over the frames `z`. The first
candidate is the stationary model, so patterns are kept only if they beat that.

A pattern also has its own persistence. So the score gains by how much better the candidate states
the variance `v` of each amplitude's change `d` in one step, under the score `log v + d² / v`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _choice, _folds
from xmstou._types import Floats, Ints
from xmstou.kriging import solve_dense
from xmstou.patterns import autoregression, eofs, factors
from xmstou.patterns.autoregression import FOLDS

COUNTS = (1, 2, 3, 5, 8, 12, 18, 27, 40)  # about a factor of 1.5 apart; finer steps gain little
SHARPNESSES = (2, 6)  # of the seasonal kernel, whose width at half height is 4.4 or 2.6 months
_NARROWEST = 15  # 1.6 months; twelve seasons could not follow a narrower one

Sums = tuple[Floats, Floats]  # the products on (season, place, place), and the numbers of frames


class Candidate(NamedTuple):
    """The number of patterns, and the sharpness of the seasonal kernel; 0 for none of either."""

    patterns: int = 0
    sharpness: int = 0


class PanelSeries(NamedTuple):
    """`Z` at a sample of places on (replicate, time, place), which is NaN in missing frames only.

    `classes` numbers each time's season, of `seasons` in all. A panel of several variables has the
    places of one after the other, and `variables` holds each place's.
    """

    series: Floats
    areas: Floats
    distances: Floats
    classes: Ints
    seasons: int
    variables: Ints | None = None

    @classmethod
    def joined(cls, by_variable: Sequence[tuple["PanelSeries", int]]) -> "PanelSeries":
        """Join the panels of variables, each with the number of patterns that it has alone.

        Each is weighted so that the first EOF which it left out has the variance 1. The leading
        joint EOFs then hold all that the variables chose, however smooth or rough each is.
        """
        panels = [panel for panel, _ in by_variable]
        if len(panels) == 1:
            return panels[0]
        areas = []
        for panel, count in by_variable:
            variances = panel.of_whole_year().eigenvalues
            areas.append(panel.areas / variances[min(count, len(variances) - 1)])
        series = np.concatenate([each.series for each in panels], axis=-1)
        return panels[0]._replace(
            series=factors.complete(series),
            areas=np.concatenate(areas),
            distances=scipy.linalg.block_diag(*(each.distances for each in panels)),
            variables=np.repeat(range(len(panels)), [len(each) for each in areas]),
        )

    @property
    def by_variable(self) -> list[Ints]:
        """The places of each variable."""
        variables = np.zeros(len(self.areas), int) if self.variables is None else self.variables
        return [np.flatnonzero(variables == each) for each in np.unique(variables)]

    def sums(self, sharpness: int, frames: Ints | slice = slice(None)) -> Sums:
        """Return the sums by season, or of the whole year if the sharpness is 0."""
        series = self.series[:, frames]
        is_known = ~np.isnan(series[..., 0])
        classes = np.broadcast_to(self.classes[frames] * bool(sharpness), is_known.shape)
        count = self.seasons if sharpness else 1
        by_season = [series[is_known & (classes == season)] for season in range(count)]
        products = np.array([values.T @ values for values in by_season])
        return products, np.array([len(values) for values in by_season], float)

    def of_whole_year(self) -> eofs.Eofs:
        """Return the EOFs of all frames."""
        (products,), (frames,) = self.sums(0)
        return eofs.Eofs.from_covariance(products / frames, self.areas)

    def leading_amplitude(self) -> Floats:
        """Return the amplitude of the first EOF, on (replicate, time, 1)."""
        return np.asarray(self.series @ self.of_whole_year().projections[:, :1])

    def by_fold(self, sharpness: int) -> list[Sums]:
        """Return the `sums` of each period that is held out."""
        known = np.flatnonzero(~np.isnan(self.series[..., 0]).all(axis=0))
        return [self.sums(sharpness, known[f.held_out]) for f in _folds.blocks(len(known), FOLDS)]


def best(
    panel: PanelSeries,
    stationary: Floats,
    of_changes: Floats,
    tried: dict[int, list[int]],
    may_lack: bool,
) -> Candidate:
    """Return the best shape. For each sharpness, `tried` lists the numbers of patterns.

    `stationary` is the correlation of the model without patterns, which wins only if `may_lack`.
    `of_changes` is its covariance of the changes in one step.
    """
    scores: dict[Candidate, Floats] = {}
    if may_lack:
        scores[Candidate()] = np.array([_score(stationary, *sums) for sums in panel.by_fold(0)])
    of_model = eofs.Eofs.from_covariance(stationary, panel.areas)
    for sharpness, counts in tried.items():
        scores |= _scores_by_count(panel, of_model, of_changes, counts, sharpness)
        chosen = _choice.choose(scores)
        scores = {chosen: scores[chosen]}  # the next must beat this one
    return chosen


def _scores_by_count(
    panel: PanelSeries,
    of_model: eofs.Eofs,
    of_changes: Floats,
    counts: Sequence[int],
    sharpness: int,
) -> dict[Candidate, Floats]:
    """Try ever more patterns, until two counts in a row do worse than an earlier one."""
    changes = panel._replace(series=np.diff(panel.series, axis=1, prepend=np.nan))
    folds = []
    for (trained, _, held_out), (smoothed, _, (products, steps)) in zip(
        _trained(panel, sharpness), _smoothed(changes, sharpness), strict=True
    ):
        stated = trained.variances(of_changes) / trained.variances(of_model.covariance)
        variances = np.array([stated, trained.variances(smoothed), trained.variances(products)])
        folds.append((trained, held_out, steps[:, None], variances))

    scores = {}
    for count in counts:
        # Fitting cones to each candidate's rest would be slow. The model's own rest stands in.
        of_rest = of_model.correlation_of_rest(count)
        by_period = []
        for trained, held_out, steps, variances in folds:
            loadings = trained.loadings(count)
            weights = eofs.weights_of(loadings, trained.covariance.diagonal(axis1=1, axis2=2))
            covariance = loadings @ loadings.mT + weights[..., None] * weights[:, None] * of_rest
            stated, own, squares = variances[..., :count]
            mixed = own + trained.shares_of_rest(count) * (stated - own)
            in_time = steps * np.log(mixed / stated) + squares * (1 / mixed - 1 / stated)
            by_period.append(_score(eofs.correlation_of(covariance), *held_out) + in_time.sum())
        scores[Candidate(count, sharpness)] = np.array(by_period)
        if np.argmin([each.sum() for each in scores.values()]) < len(scores) - 2:
            break
    return scores


def _smoothed(panel: PanelSeries, sharpness: int) -> Iterator[tuple[Floats, Sums, Sums]]:
    """Yield the covariance without each fold, the sums that it comes from, and the fold's own."""
    products, frames = panel.sums(sharpness)
    kernel = eofs.seasonal_kernel(len(frames), sharpness)
    for held_out in panel.by_fold(sharpness):
        training = products - held_out[0], frames - held_out[1]
        yield eofs.smoothed(*training, kernel), training, held_out


def _trained(panel: PanelSeries, sharpness: int) -> Iterator[tuple[eofs.Eofs, Sums, Sums]]:
    """Yield the same, with the EOFs of each covariance."""
    for covariance, training, held_out in _smoothed(panel, sharpness):
        yield eofs.Eofs.from_covariance(covariance, panel.areas), training, held_out


def overfit(panel: PanelSeries, shape: Candidate) -> list[float]:
    """Return the variance of each variable's rest in held-out periods, over that in fitted ones."""
    squares = np.zeros((2, len(panel.areas)))  # in the training and in the held-out periods
    frames = np.zeros((2, 1))
    for trained, *both in _trained(panel, shape.sharpness):
        to_rest = trained.to_rest(shape.patterns)
        for row, (products, counts) in enumerate(both):
            squares[row] += np.sum(to_rest * (products @ to_rest), axis=(0, 1))
            frames[row] += counts.sum()
    fitted, held_out = squares / frames
    return [max(float(held_out[own].sum() / fitted[own].sum()), 1.0) for own in panel.by_variable]


def sharpness_between_variables(panel: PanelSeries, least: int) -> int:
    """Return the seasonal kernel that best predicts the correlations between variables at a place.

    The panel has the places as its replicates, and the variables as its places. So few correlations
    from so many values can afford a narrower kernel than those between all places can.
    """
    scores = {}
    for sharpness in (0, *SHARPNESSES, _NARROWEST):
        if sharpness >= least:
            folds = _smoothed(panel, sharpness)
            by_fold = [_score(eofs.correlation_of(own), *sums) for own, _, sums in folds]
            scores[sharpness] = np.array(by_fold)
    return _choice.choose(scores)


def predict_each_other(series: Floats) -> bool:
    """Tell whether series on (replicate, time, variable) are better predicted together."""
    _, together = autoregression.fit(series)
    apart = sum(autoregression.fit(series[..., [each]])[1] for each in range(series.shape[-1]))
    return _choice.choose({False: np.asarray(apart), True: together})


def _score(covariances: Floats, products: Floats, frames: Floats) -> float:
    _, log_determinants = np.linalg.slogdet(covariances)
    return float(np.sum(frames * log_determinants) + np.sum(np.linalg.inv(covariances) * products))


def best_for_series(series: Floats, stationary: Floats) -> Candidate:
    """Tell whether a series, on (replicate, time, 1), is better predicted as an amplitude.

    One place has no patterns in space, but it may oscillate. So it is scored one step ahead, beside
    kriging with the `stationary` covariances at the lags 0, 1, 2 and so on.
    """
    within = scipy.linalg.toeplitz(stationary[:-1])
    (weights,), _ = solve_dense(within[None], stationary[None, 1:], stationary[0])
    filled = autoregression.bridged(series)[..., 0]
    errors = scipy.signal.lfilter(np.append(1, -weights), 1, filled)[:, 1:]
    kriged = np.array([np.sum(errors[fold] ** 2) for fold in autoregression.held_out_steps(series)])
    _, as_amplitude = autoregression.fit(series)
    return _choice.choose({Candidate(): kriged, Candidate(patterns=1): as_amplitude})
