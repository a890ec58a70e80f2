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
from xmstou.prediction import blocks, isolation, large_scale, repeats
from xmstou.prediction.setting import Setting, by_frame
from xmstou.process import Process
from xmstou.transforms import Scaling
from xmstou.transforms.laws import Latent, Law


def krige(
    process: Process,
    data: Observations,
    targets: Coordinates,
    *,
    neighbours: int,
    levels: Sequence[float],
    progress: bool,
) -> list[Any]:
    """Return the estimate, the error, and then the quantile for each of the `levels`.

    Each lies on (the data's replicates..., the targets' four slots), in the data's scale.
    """
    setting = Setting.from_coordinates(process, data.coordinates, targets, neighbours)
    scaling = process.tiled_scaling(targets)
    isolation.warn_if_isolated(setting, data.values)
    lazy = blocks.is_lazy(data, targets)
    label = "Kriging" if progress and not lazy else None
    function = functools.partial(_estimate_block, levels=levels, label=label)

    def kriged(values: Any, setting: Setting) -> Any:
        return blocks.over_targets(
            function,
            setting,
            targets,
            blocks.stacked(values),
            fields=2 + len(levels),
            lazy=lazy,
            scaling=scaling,
        )

    def with_patterns(values: Any) -> Any:
        at = data.coordinates
        return kriged(values, large_scale.with_amplitudes(setting, process, at, values, targets))

    if process.patterns is None:
        return blocks.unstacked(kriged(data.values, setting))
    return blocks.unstacked(blocks.each_replicate(with_patterns, data.values))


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
    rest = field_mean.reshape(shape) + setting.model.mean
    return Predictive(
        field_mean=large_scale.whole(rest, scaling, setting),
        field_deviation=np.sqrt(errors.of_whole(field_variance.reshape(shape) * weights**2)),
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
    """Return one block's estimate, error and quantiles. Targets that are data have no error."""
    (values,) = fields
    of_each = setting.latent_of_each(values)
    latent = setting.merged(of_each)
    kriging = setting.kriging(latent)
    observed = setting.observed_at_targets(kriging, values)
    wanted = np.isnan(observed)
    distribution = predictive(setting, scaling, kriging, latent, wanted, label, threaded)
    # Sensors may differ too, but for them a warning asks for a model with noise.
    if setting.has_repeats and not setting.data.is_scattered and setting.data.shared_places:
        reach = setting.search.frames_in_reach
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
