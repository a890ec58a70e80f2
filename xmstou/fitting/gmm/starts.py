"""Starting values, taken from the data so that units do not matter."""

import itertools
import math
import statistics
from collections.abc import Callable, Collection, Iterator

import numpy as np

from xmstou._types import Floats
from xmstou.fitting.moments.candidate import Candidate, Correlogram, ModelForm
from xmstou.fitting.moments.empirical import EmpiricalMoments


def rough_model(moments: EmpiricalMoments, form: ModelForm) -> Candidate:
    """Return a first model, from the lag at which each variogram has risen part of the way."""
    reach = np.ones(4)
    for slot in moments.slots:
        steps = moments.sizes(slot)
        shares = (
            np.maximum.accumulate(moments.semivariance[moments.along(slot)]) / moments.sums.variance
        )
        share = min(0.4, shares[-1]) if shares[0] < 0.4 else shares[0]
        offset = np.eye(4)[slot] * np.interp(share, shares, steps) / -math.log1p(-min(share, 0.9))
        reach[slot] = (
            np.linalg.norm(moments.geometry.lags(moments.geometry.count // 2, offset * 1e-3)) * 1e3
        )
    lengths: dict[str | None, list[float]] = {name: [] for name in form.speeds}
    for name, slot in zip(form.speeds, (3, 2, 1), strict=True):
        lengths[name] += [reach[slot]] * (moments.coordinates.shape[slot] > 1)
    if moments.coordinates.shape[1] == 1 and "c_z" in lengths:  # the heights of stations
        lengths["c_z"] = [moments.spans[3] or 1.0]
    if form.valid_along == "space":
        reach[0] = 2 / form.held["rate"]
    speeds = [
        statistics.geometric_mean(lengths[name] or [reach[3]]) / reach[0] ** form.power
        if name and name not in form.held
        else 1.0
        for name in form.speeds
    ]
    correlogram = Correlogram(0.4, 2 / float(reach[0]), tuple(map(float, speeds)), 0.0, (0.0,) * 3)
    site_rate = 1 / (math.sqrt(moments.step_lengths[0] * moments.spans[0]) or 1.0)
    data = moments.sums
    return Candidate(correlogram, data.variance, 0.0, (0.0, 0.0), data.mean, 0.0, site_rate)


def around(
    rough: Candidate,
    moments: EmpiricalMoments,
    form: ModelForm,
    added: Collection[str],
    errors: Callable[[Candidate], Floats],
) -> Iterator[Candidate]:
    """Yield a model with the `added` extensions; several variants if one can trap the optimiser."""
    base, noise = rough, 0.2 * moments.semivariance.min()
    if "nugget" in added:
        base = base._replace(nugget=noise)
    if "site_noise" in added:
        base = base._replace(site_variance=noise)
    correlograms = [base.correlogram]
    if form.has_angle and "anisotropy" in added:
        x, y, z = base.correlogram.speeds
        correlograms += [
            base.correlogram._replace(speeds=(x * 1.3, y / 1.3, z), angle=a) for a in (-45.0, 45.0)
        ]
    if "advection" in added:
        ways = [(-1.5, -0.5, 0.0, 0.5, 1.5) if name else (0.0,) for name in form.drifts]
        correlograms = [
            correlogram._replace(velocity=tuple(np.multiply(way, correlogram.speeds)))
            for correlogram, way in itertools.product(correlograms, itertools.product(*ways))
        ]
    if len(correlograms) > 1:
        correlograms.sort(
            key=lambda correlogram: float(np.var(errors(base._replace(correlogram=correlogram))))
        )
    for correlogram in correlograms[: 2 if "advection" in added else 1]:
        for widths in ((0.6, 0.6), (1.5, 1.5)) if "footprint" in added else (base.widths,):
            yield base._replace(correlogram=correlogram, widths=widths)
