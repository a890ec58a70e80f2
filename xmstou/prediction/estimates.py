"""The best estimate of each value that was not observed, and its error.

The stationary field underneath the data is kriged. Its normal distribution at each target is then
transformed to the data's scale. With an anamorphosis, this is known as multi-Gaussian kriging.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
chapters 3 and 6.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xmstou._types import Array, Bools, Floats
from xmstou.coordinates import Coordinates, Observations
from xmstou.kriging import Kriging
from xmstou.prediction import blocks, isolation, large_scale, orders, repeats
from xmstou.prediction.setting import Setting, by_frame
from xmstou.process import Process
from xmstou.transforms import Scaling, noisy
from xmstou.transforms.laws import Latent, Law


def krige(
    processes: Sequence[Process],
    data: Sequence[Observations],
    targets: Sequence[Coordinates],
    *,
    neighbours: int,
    levels: Sequence[float],
    progress: bool,
) -> list[list[Any]]:
    """Return each variable's estimate, its error, and then its quantile for each of the `levels`.

    Each lies on (the data's replicates..., the targets' four slots), in the data's scale.
    """
    at_data = [each.coordinates for each in data]
    stated = [each.errors for each in data]
    setting = Setting.from_coordinates(processes, at_data, targets[0], neighbours, stated)
    scalings = [each.tiled_scaling(at) for each, at in zip(processes, targets, strict=True)]
    stacked = blocks.stacked(*(each.values for each in data))
    isolation.warn_if_isolated(setting, stacked)
    lazy = blocks.is_lazy(stacked, targets[0])
    label = "Kriging" if progress and not lazy else None
    function = functools.partial(_estimate_block, levels=levels, label=label)

    def kriged(values: Any) -> Any:
        given = large_scale.with_amplitudes(setting, processes, at_data[0], values, targets[0])
        by_variable = [
            blocks.over_targets(
                function,
                given.for_variable(own),
                targets[0],
                values,
                fields=2 + len(levels),
                lazy=lazy,
                scaling=scaling,
            )
            for own, scaling in enumerate(scalings)
        ]
        return blocks.joined(by_variable)

    # With patterns, each replicate has its own amplitudes.
    results = blocks.each_replicate(kriged, stacked) if processes[0].patterns else kriged(stacked)
    fields = blocks.unstacked(results)
    estimates, errors, *by_level = (
        fields[first :: 2 + len(levels)] for first in range(2 + len(levels))
    )
    estimates, *by_level = (
        orders.kept(values, processes, lambda number: errors[number] == 0)
        for values in (estimates, *by_level)
    )
    return [list(each) for each in zip(estimates, errors, *by_level, strict=True)]


class Predictive(NamedTuple):
    """The predictive distribution at each target.

    The stationary field is normal, with `field_mean` and `field_deviation`. The transform's `law`,
    `mean` and `scale` take it to the data's scale.
    """

    field_mean: Floats
    field_deviation: Floats
    law: Law
    mean: Floats
    scale: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation in the data's scale."""
        return self.law.moments(self.field_mean, self.field_deviation, self.mean, self.scale)

    def with_noise(self, errors: Floats) -> "Predictive":
        """Return the distribution of observations that have these standard errors."""
        # The slope of the law is taken at the median, since the value itself must stay unseen.
        noise = noisy.added_variance(self.law, self.quantile(0.5), errors, self.mean, self.scale)
        return self._replace(field_deviation=np.sqrt(self.field_deviation**2 + noise))

    def quantile(self, level: float) -> Floats:
        """Return a quantile in the data's scale."""
        field = self.field_mean + self.field_deviation * scipy.special.ndtri(level)
        return self.law.restore(field, self.mean, self.scale)


def predictive(
    setting: Setting,
    scaling: Scaling,
    kriging: Kriging,
    latent: Latent,
    wanted: Bools,
    label: str | None,
    threaded: bool,
) -> Predictive:
    """Return the distribution at the `wanted` targets, given on (time, place); elsewhere NaN."""
    mean, scale = scaling.parameters()
    shape = setting.targets.shape
    of_transform = scaling.error_variance(scale)
    errors = large_scale.error_model(setting, scaling)
    weights = 1.0 if scaling.loadings is None else scaling.loadings.weights()
    field_mean, field_variance = kriging.predict(
        latent.z,
        wanted,
        censoring=latent.censoring,
        errors=errors._replace(
            transform_variance=by_frame(np.broadcast_to(of_transform / weights**2, shape))
        ),
        label=label,
        threaded=threaded,
    )
    variance = errors.of_whole(field_variance.reshape(shape) * weights**2)
    if latent.noise is not None and setting.exclusion == "nothing":
        # Whatever the error model adds, a target is known at least as well as it was observed.
        noise = np.where(kriging.known, latent.noise, np.nan)
        of_own = np.split(noise, len(setting.variables), axis=1)[setting.own]
        most = kriging.at_targets(of_own).reshape(shape) * weights**2
        variance = np.where((most > 0) & (most < variance), most, variance)
    rest = field_mean.reshape(shape) + setting.variable.mean
    return Predictive(
        field_mean=large_scale.whole(rest, scaling, setting),
        field_deviation=np.sqrt(variance),
        law=scaling.law,
        mean=mean,
        scale=scale,
    )


def _estimate_block(
    setting: Setting,
    fields: Array,
    threaded: bool,
    *,
    scaling: Scaling,
    levels: Sequence[float],
    label: str | None,
) -> Floats:
    """Return one block's estimate, error and quantiles. Exact data come back without error."""
    values = fields[setting.own]
    latent = setting.latent(fields)
    kriging = setting.kriging(latent, scaling)
    observed = setting.observed_at_targets(kriging, setting.exact(values))
    wanted = np.isnan(observed)
    distribution = predictive(setting, scaling, kriging, latent, wanted, label, threaded)
    # Sensors may differ too, but for them a warning asks for a model with noise.
    if setting.has_repeats and not setting.data.is_scattered and setting.data.shared_places:
        reach = setting.search.frames_in_reach
        of_each = setting.latent_of_each(setting.own, setting.exact(values))
        at_data = repeats.disagreement(of_each.z, setting.data.shared_places, reach)
        at_targets = np.nan_to_num(kriging.at_targets(at_data), copy=False)
        variance = distribution.field_deviation**2 + at_targets.reshape(setting.targets.shape)
        distribution = distribution._replace(field_deviation=np.sqrt(variance))

    observed = observed.reshape(setting.targets.shape)
    is_missing = np.isnan(observed)
    estimate, error = distribution.moments()
    quantiles = [np.where(is_missing, distribution.quantile(level), observed) for level in levels]
    return np.array(
        [np.where(is_missing, estimate, observed), np.where(is_missing, error, 0.0), *quantiles]
    )
