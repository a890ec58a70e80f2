"""The empirical moments of one data set, and the means to predict them."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xmstou._types import Floats, Ints
from xmstou.axes import Raster
from xmstou.fitting import design as designs
from xmstou.fitting import nodes, stations, survey
from xmstou.fitting.options import Options
from xmstou.fitting.parameters import Frame, Parameters
from xmstou.fitting.prediction import Candidate, Predictor, SmoothedPredictor, Spread

_FEWEST_PAIRS = 8


class Solution(NamedTuple):
    """A minimum of a GMM objective."""

    parameters: Parameters
    x: Floats
    objective: float
    converged: bool
    jacobian: Floats
    covariance: Floats | None = None  # of x

    @property
    def model(self) -> Candidate:
        """The model at the minimum."""
        return self.parameters.decode(self.x)


class Estimate(NamedTuple):
    """What an estimator found: the best model, and if it may, the best with a fixed rate."""

    best: Solution
    fixed_rate: Solution | None
    statistic: float  # of the lack of fit
    discrepancy: float = 0.0  # the rms log-misfit that sampling does not explain


class Problem:
    """Reads the data, once. Lags without enough pairs are dropped."""

    def __init__(self, raster: Raster, options: Options, label: str | None = None) -> None:
        self.raster, self.options = dataclasses.replace(raster, values=None), options
        self.design = designs.choose(raster, options)
        self.frame = Frame.of(raster, options)
        # Wrong names and bounds must be refused before the data are read.
        anything = Candidate(
            Spread(0.5, 1.0, (1.0,) * 3, 0.0, (0.0,) * 3), 1.0, 0.0, (0.0, 0.0), 0.0
        )
        free = Parameters(self.frame, options, anything, options.rate == "fixed").free
        self.survey = survey.take(raster, self.design, options.moments == "raw", label)
        self.replicates = math.prod(raster.values.shape[:-4])

        totals, counts = self.survey.pair_sums.sum(axis=(1, 2, 3, 4)).T
        self.kept = counts >= _FEWEST_PAIRS
        self.offsets: Ints = self.design.offsets[self.kept]
        self.pairs: Floats = counts[self.kept]
        self.semivariance: Floats = totals[self.kept] / self.pairs / 2
        self._check(len(free))
        # The sample variance involves lags in time and space at once, known only for the cone.
        self.has_variance = options.power == 1 and options.moments == "variogram"
        self._stations = stations.of_raster(raster)

    def along(self, slot: int) -> Ints:
        """Return the moments whose lag lies along one axis."""
        return np.flatnonzero(((self.offsets != 0) == (np.arange(4) == slot)).all(axis=1))

    def _check(self, free: int) -> None:
        for slot in (slot for slot in range(4) if self.raster.shape[slot] > 1):
            found, role = self.semivariance[self.along(slot)], self.raster.role(slot)
            if not found.size:
                raise ValueError(
                    f"The data are too small or too sparse to fit: hardly any pairs lie along "
                    f"{role} at the fitted lags. Select a fuller region, or pass other steps."
                )
            if found.min() == 0:
                raise ValueError(
                    f"The data are constant along {role}, or repeat exactly. Select one {role} "
                    "value, or one period."
                )
        if len(self.offsets) + 1 + (self.options.moments == "raw") < free:
            raise ValueError(
                f"The data are too small to fit: {len(self.offsets)} lags cannot settle {free} "
                "parameters. Use more data or more steps, or fix some parameters."
            )

    @functools.cached_property
    def predict(self) -> Predictor:
        """Maps a model to its semivariance at each lag, then perhaps over all pairs."""
        raster, counts = self.raster, [profile[0] for profile in self.survey.profiles]
        bands = self.design.groups[2]
        by_band = self.survey.pair_sums[self.kept, ..., 1].sum(axis=(1, 2, 4))
        by_row = by_band[:, bands] * counts[2] / np.maximum(np.bincount(bands, counts[2]), 1)[bands]
        found = nodes.of_lags(raster, self._stations, self.offsets, counts, by_row)
        if self.has_variance:
            found = nodes.joined(found, nodes.of_variance(raster, self._stations, counts))
        if not self.options.footprint:
            return Predictor(found, self._stations, self.frame.ndim, self.frame.power)
        signed = self._stations.skewed or self.options.advection or self.frame.has_angle
        return SmoothedPredictor(found, self._stations, self.frame.ndim, raster.shape, signed)

    @functools.cached_property
    def step_lengths(self) -> Floats:
        """A grid step along the model's time, x, y and z; zero where the grid has one point."""
        steps = np.diag(np.array(self.raster.shape) > 1).astype(float)
        return np.asarray(np.abs(self._stations.lags(self._stations.count // 2, steps)).max(axis=1))

    def misfit(self, model: Candidate) -> float:
        """Return the rms of log(model / empirical) over the lags."""
        ratios = self.predict(model)[0][: len(self.offsets)] / self.semivariance
        return float(np.sqrt(np.mean(np.log(ratios) ** 2)))

    @functools.cached_property
    def rough(self) -> Candidate:
        """A first model, from the lag at which each variogram has risen part of the way."""
        reach = np.ones(4)
        for slot in (slot for slot in range(4) if self.raster.shape[slot] > 1):
            steps = self.offsets[self.along(slot), slot]
            shares = (
                np.maximum.accumulate(self.semivariance[self.along(slot)]) / self.survey.variance
            )
            share = min(0.4, shares[-1]) if shares[0] < 0.4 else shares[0]
            offset = (
                np.eye(4)[slot] * np.interp(share, shares, steps) / -math.log1p(-min(share, 0.9))
            )
            reach[slot] = (
                np.linalg.norm(self._stations.lags(self._stations.count // 2, offset * 1e-3)) * 1e3
            )
        lengths: dict[str | None, list[float]] = {name: [] for name in self.frame.speeds}
        for name, slot in zip(self.frame.speeds, (3, 2, 1), strict=True):
            lengths[name] += [reach[slot]] * (self.raster.shape[slot] > 1)
        speeds = [
            statistics.geometric_mean(lengths[name] or [1.0]) / reach[0] ** self.frame.power
            if name
            else 1.0
            for name in self.frame.speeds
        ]
        spread = Spread(0.4, 2 / float(reach[0]), tuple(map(float, speeds)), 0.0, (0.0,) * 3)
        return Candidate(spread, self.survey.variance, 0.0, (0.0, 0.0), self.survey.mean)

    def parameters(self, fixed_rate: bool) -> Parameters:
        """Return the parameters, with Gamma rates or a fixed one."""
        return Parameters(self.frame, self.options, self.rough, fixed_rate)

    @property
    def may_have_fixed_rate(self) -> bool:
        """Whether the user's constraints admit infinite alpha and beta."""
        fixed, bounds = self.options.fixed, self.options.bounds
        return all(
            n not in fixed and bounds.get(n, (0, math.inf))[1] == math.inf
            for n in ("alpha", "beta")
        )


def minimise(
    residuals: Callable[[Candidate], Floats],
    parameters: Parameters,
    start: Candidate,
    tolerance: float = 1e-8,
) -> Solution:
    """Return the least sum of squares near `start`."""
    x = parameters.encode(start)
    if not len(x):
        found = residuals(parameters.decode(x))
        return Solution(parameters, x, float(found @ found), True, np.empty((len(found), 0)))
    result = scipy.optimize.least_squares(
        lambda x: residuals(parameters.decode(x)),
        x,
        bounds=parameters.bounds,
        ftol=tolerance,
        xtol=tolerance,
        gtol=1e-12,
        max_nfev=400,
    )
    return Solution(parameters, result.x, 2 * float(result.cost), bool(result.success), result.jac)
