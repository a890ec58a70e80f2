"""The covariance of a field: the one evaluator that models, fits and kriging call."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from xmstou._types import Floats
from xmstou.model.components import Component
from xmstou.model.smoothing import Filter, Smoothing


class Covariance:
    """The sum of independent components' covariances, with a footprint on the smoothed ones.

    With `w` the footprint's weights for its shifts `(s, u)` in space and time::

        C(h, τ) = Σ_smoothed Σ w C_i(h + s, τ + u) + Σ_noise C_j(h, τ)

    Lags lie on (time and each space axis, lag). Building the object takes a microsecond or two.

    Parameters
    ----------
    components : sequence of Component
    filters : sequence of Filter, optional
        The footprint along time and each space axis.

    Attributes
    ----------
    smoothed, noise : list of Component
        The components that a footprint acts on, and the others.
    """

    def __init__(self, components: Sequence[Component], filters: Sequence[Filter] = ()) -> None:
        self.components = components
        self.filters = filters
        self.smoothed = [component for component in components if component.is_smoothed]
        self.noise = [component for component in components if not component.is_smoothed]
        self._smoothing = None
        if any(axis_filter.reach for axis_filter in filters):
            self._smoothing = Smoothing(filters)

    def __call__(self, lags: Floats, interpolate: bool = False) -> Floats:
        """Return the covariance.

        Under a footprint, lags that are not whole steps of its grid cost a sum over all its
        shifts. With `interpolate` they come from a spline through the whole steps, which is quick
        and positive definite. The two differ by the grid's aliasing: a few percent, if a step is
        as long as the field's scale.
        """
        if self._smoothing is None:
            values = self._covariance_before_footprint(lags)
        else:
            values = self._smoothing.average(self._covariance_before_footprint, lags, interpolate)
        for component in self.noise:
            values = values + component.covariance(lags)
        return values

    def in_bulk(self, lags: Floats) -> Floats:
        """Return the covariance, from a fine table where a footprint's sums would take long.

        Kriging does not use this method, because the table need not be positive definite.
        """
        values = None
        if self._smoothing is not None:
            values = self._smoothing.average_finely(self._covariance_before_footprint, lags)
        if values is None:
            return self(lags)
        values = _total([values, *(component.covariance(lags) for component in self.noise)], lags)
        # The table is checked against direct sums at every 31st of the 31² lags with the highest
        # covariance, where it is the least smooth. It may miss by a thousandth of the highest.
        by_size = np.argpartition(-values, 31**2)
        checked = by_size[: 31**2 : 31]
        exact = self(lags[:, checked])
        is_close = np.abs(values[checked] - exact).max() <= 1e-3 * exact.max()
        return values if is_close else self(lags)

    @property
    def shifts(self) -> int:
        """The number of shifts over which the footprint averages; 0 without one."""
        return 0 if self._smoothing is None else self._smoothing.shift_count

    def is_tabulated(self, lags: Floats, interpolate: bool) -> bool:
        """Tell whether many lags like these are spared a sum over the footprint's shifts."""
        return self._smoothing is None or self._smoothing.is_tabulated(lags, interpolate)

    def semivariance(self, lags: Floats) -> Floats:
        """Return the variance less the covariance, without the cancellation of that difference."""
        if self._smoothing is None:
            values = self._semivariance_before_footprint(lags)
        else:
            # The average at the lag zero is the variance that the footprint takes away.
            average = functools.partial(
                self._smoothing.average, self._semivariance_before_footprint
            )
            values = average(lags) - average(np.zeros((len(lags), 1)))
        return np.where(lags.any(axis=0), values + self.noise_semivariance(lags), 0.0)

    def noise_semivariance(self, lags: Floats) -> Floats:
        """Return the semivariance of the components that no footprint acts on."""
        return _total([component.semivariance(lags) for component in self.noise], lags)

    @property
    def noise_variance(self) -> float:
        """The variance of the components that no footprint acts on."""
        return sum((component.cumulant(2) for component in self.noise), 0.0)

    def on_tangent_plane(self, latitude: float) -> "Covariance":
        """Return this covariance on the globe as a function of lags east, north and perhaps up.

        A footprint follows the grid's lines, so on the globe it differs with the latitude.
        """
        in_time, along_parallel, _, along_meridian, *vertical = self.filters
        # Towards a pole the columns of a grid converge, and no table could hold such short steps.
        # So a step is taken to be at least this share of its length at the equator.
        narrowing = max(math.cos(math.radians(latitude)), 0.3)
        along_parallel = along_parallel._replace(step=along_parallel.step * narrowing)
        return Covariance(
            [component.on_tangent_plane(latitude) for component in self.components],
            [in_time, along_parallel, along_meridian, *vertical],
        )

    def _covariance_before_footprint(self, lags: Floats) -> Floats:
        return _total([component.covariance(lags) for component in self.smoothed], lags)

    def _semivariance_before_footprint(self, lags: Floats) -> Floats:
        return _total([component.semivariance(lags) for component in self.smoothed], lags)


def _total(terms: list[Floats], lags: Floats) -> Floats:
    """Return the sum of the terms. A single one is not copied."""
    return functools.reduce(np.add, terms) if terms else np.zeros(lags.shape[1])
