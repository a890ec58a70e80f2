"""Turns an estimate into a model that can be simulated, with a basis that suits the data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from xmstou._types import Floats
from xmstou.coordinates.grids import CartesianGrid
from xmstou.fitting.basis import jump_laws
from xmstou.fitting.gmm.problem import Problem
from xmstou.fitting.moments.candidate import Candidate
from xmstou.model import (
    MSTOU,
    Cone,
    FixedRate,
    Footprint,
    GammaRate,
    GaussianBasis,
    PowerAmbit,
    SiteNoise,
    structure_of,
)

_WAVES = 2**16
_SMALLEST_KURTOSIS = 0.05
_FEWEST_JUMPS = 15.0  # in a field of the data's size
_MOST_JUMPS_PER_CELL, _MOST_EDGES = 16.0, 400.0
_DECAY_TIMES = 8.0  # after which a jump has 0.03% of its size


def build(
    problem: Problem,
    found: Candidate,
    params: Mapping[str, float],
    origin: Mapping[str, float] | None,
) -> tuple[MSTOU, str]:
    """Return the model, and a sentence on the basis that was chosen for it."""
    model = _second_order(problem, params, origin)
    if problem.options.marginal != "none":
        # Only an even plane takes its waves by FFT in space. Elsewhere each place pays for all.
        on_plane = isinstance(problem.moments.coordinates.geometry, CartesianGrid)
        waves = None if problem.form.power != 1 else _WAVES if on_plane else _WAVES // 4
        gaussian = GaussianBasis(params["basis_mean"], params["basis_variance"], waves=waves)
        text = f"Gaussian, as a sum of {waves:,} waves" if waves else "Gaussian"
        return dataclasses.replace(model, basis=gaussian, nugget=found.nugget), text
    data, variance = problem.moments.sums, problem.expect(found)[1]
    volumes = _smoothed_volumes(model, (variance - found.nugget - found.site_variance) / found.sill)
    mean = params["basis_mean"] * volumes[0]
    third = data.skewness * variance**1.5
    fourth = max(data.kurtosis, _SMALLEST_KURTOSIS) * variance**2
    most = _greatest_intensity(problem, found)
    # Far above zero, as kelvins are, jumps either way cannot reach it and may match the data.
    size = math.sqrt(
        max(fourth / volumes[3] / params["basis_variance"], params["basis_variance"] / most)
    )
    non_negative = data.lowest >= 0 and 0 < mean < 6 * math.sqrt(variance) + 3 * size
    non_negative &= not found.site_variance  # which is Gaussian

    least = min(_least_intensity(problem, found), most / 2)
    beyond_jumps = fourth - params["basis_variance"] ** 2 / least * volumes[3] if third > 0 else 0.0
    noise, of_noise = _noise(found.nugget, variance / mean if non_negative else 0.0, beyond_jumps)
    wanted = (np.array([mean, 0.0, third, fourth]) - of_noise) / volumes
    seed = jump_laws.Cumulants(wanted[0], params["basis_variance"], wanted[2], wanted[3])
    basis, name = jump_laws.matching(seed, least, most, non_negative)

    skewness, kurtosis = (
        (basis.cumulant(n) * volumes[n - 1] + of_noise[n - 1]) / variance ** (n / 2) for n in (3, 4)
    )
    text = (
        f"{name}{', never negative' if non_negative else ''}; skewness {skewness:.3g} (data "
        f"{data.skewness:.3g}), excess kurtosis {kurtosis:.3g} (data {data.kurtosis:.3g})"
    )
    if of_noise.any():
        text += "; the nugget is Gamma noise"
    if basis.intensity > 0.8 * most and kurtosis > 1.05 * fourth / variance**2:
        text += "; a lower kurtosis would need more jumps than the grid can show"
    elif kurtosis < 0.8 * data.kurtosis:
        text += "; a higher kurtosis would leave too few jumps in a field of this size"
    return dataclasses.replace(model, basis=basis, nugget=noise), text


def _noise(variance: float, least_scale: float, fourth: float) -> tuple[Any, Floats]:
    """The nugget, and its first, third and fourth cumulants in an array of four.

    It is normal, or else Gamma: to stay above zero, for which it takes `variance / least_scale`
    of the mean, or to bring a `fourth` cumulant that the jumps cannot.
    """
    if variance < 1e-9 * least_scale**2 or variance == 0:
        return 0.0, np.zeros(4)
    scale = max(least_scale, min(math.sqrt(max(fourth, 0.0) / variance / 6), 50 * variance**0.5))
    if scale == 0:
        return variance, np.zeros(4)
    law = scipy.stats.gamma(variance / scale**2, scale=scale)
    return law, variance * np.array([1 / scale, 0.0, 2 * scale, 6 * scale**2])


def _second_order(
    problem: Problem, params: Mapping[str, float], origin: Mapping[str, float] | None
) -> MSTOU:
    """The fitted model, with a Gaussian basis and no nugget."""
    form, coordinates = problem.form, problem.moments.coordinates
    names = dict(zip(dict.fromkeys(form.axes), filter(None, form.speeds), strict=True))
    c = params["c"] if {*names.values()} == {"c"} else {a: params[n] for a, n in names.items()}
    angle, power = params.get("angle", 0.0), form.power
    outermost = 1 if form.axes == ("z",) else 2 if form.axes[0] == "y" else 3
    space_unit = coordinates.lag_unit(outermost)
    heights = getattr(coordinates.geometry, "heights", None) or coordinates.lattices[1]
    vertical_unit = heights.unit if "c_z" in params else None
    footprint = None
    if problem.options.footprint:
        steps = {"time": coordinates.lattices[0].step, **coordinates.geometry.step_lengths}
        space, time = (params.get(f"footprint_{name}", 0.0) for name in ("space", "time"))
        footprint = Footprint(space, time, steps)
    site_noise = None
    if problem.options.site_noise:
        site_noise = SiteNoise(params["site_variance"], params["site_rate"])
    gamma = math.isfinite(params["alpha"])
    return MSTOU(
        form.ndim,
        GammaRate(params["alpha"], params["beta"]) if gamma else FixedRate(params["rate"]),
        Cone(c, angle=angle) if power == 1 else PowerAmbit(c, power, angle=angle),
        GaussianBasis(params["basis_mean"], params["basis_variance"]),
        time_unit=None if form.valid_along == "space" else coordinates.lag_unit(0),
        space_unit=space_unit,
        vertical_unit=None if vertical_unit == space_unit else vertical_unit,
        advection={name[-1]: params[name] for name in form.drifts if name} or None,
        footprint=footprint,
        site_noise=site_noise,
        origin=origin,
        valid_along=form.valid_along,
    )


def _smoothed_volumes(model: MSTOU, kept: float) -> list[float]:
    """What turns the seed's cumulants into the field's, if a footprint keeps this much variance.

    The exponents run from those of a slightly blurred edge to those of a jump that is lost in the
    filter. Between the two they are approximate.
    """
    exponents = (0.0, 1.0, 2 - 0.5 * kept, 3 - 1.18 * kept)
    return [
        structure_of(model).volume(n) * kept**exponent for n, exponent in enumerate(exponents, 1)
    ]


def _least_intensity(problem: Problem, found: Candidate) -> float:
    """The intensity below which one field has too few jumps to resemble another."""
    typical = found.correlogram._replace(memory=0.0)
    scales = typical.scales(problem.form.power)
    reached = float(np.prod(1 + problem.moments.spans / scales))
    return _FEWEST_JUMPS / problem.form.volume(typical, 2) / reached


def _greatest_intensity(problem: Problem, found: Candidate) -> float:
    """The intensity beyond which the grid could not show more jumps.

    There are then too many in each cell, or the edges of too many between two neighbours. Across
    the Earth's surface the grid has no step, and the typical jump's reach stands for one.
    """
    steps, form = problem.moments.step_lengths, problem.form
    reaches = np.array(found.correlogram.scales(form.power))
    slots = [{"x": 1, "lon": 1, "y": 2, "lat": 2, "z": 3}[axis] for axis in form.axes]
    sides = [
        steps[slot] if steps[slot] and slot not in slots[:i] else reaches[slot]
        for i, slot in enumerate(slots)
    ]
    # Jumps that reach a point within so many decay times, and miss its neighbour along a row.
    parting = (1 - found.correlogram.memory) * sides[0] / reaches[slots[0]]
    edges = form.volume(found.correlogram, 1) * parting * _DECAY_TIMES**form.ndim
    per_cell = _MOST_JUMPS_PER_CELL / ((steps[0] or reaches[0]) * math.prod(sides))
    return float(min(per_cell, _MOST_EDGES * math.factorial(form.ndim) / edges))
