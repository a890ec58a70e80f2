"""The Gaussian model that has a fit's mean and covariance, with the data's axes and units."""

import math
from collections.abc import Mapping

from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates
from xmstou.fitting.estimators.problem import Problem
from xmstou.model import (
    MSTOU,
    Cone,
    FixedRate,
    Footprint,
    GammaRate,
    GaussianBasis,
    PowerAmbit,
    parameter_named,
)
from xmstou.model.components import ModelAxes, SiteNoise

_SLOT_OF_AXIS = {"x": COLUMN, "lon": COLUMN, "y": ROW, "z": LEVEL}  # for the first axis of space


def model_of(
    problem: Problem,
    axes: ModelAxes,
    params: Mapping[str, float],
    origin: Mapping[str, float] | None,
) -> MSTOU:
    """Return the fitted model with a Gaussian basis, and without its nugget.

    The nugget's law is chosen with the basis, since the two share the higher cumulants.
    """
    coordinates = problem.moments.coordinates
    has_gamma_rates = math.isfinite(params["alpha"])
    rate = (
        GammaRate(params["alpha"], params["beta"]) if has_gamma_rates else FixedRate(params["rate"])
    )
    space_unit = coordinates.lag_unit(_SLOT_OF_AXIS[axes.names[0]])
    vertical_unit = _unit_of_heights(coordinates) if "c_z" in params else None
    advection = {str(parameter_named(name).axis): params[name] for name in axes.drifts if name}
    site_noise = None
    if problem.options.site_noise:
        site_noise = SiteNoise(params["site_variance"], params["site_rate"])
    return MSTOU(
        len(axes.names),
        rate,
        _ambit(axes, params, problem.options.power),
        _gaussian_basis(problem, params),
        time_unit=None if axes.valid_along == "space" else coordinates.lag_unit(TIME),
        space_unit=space_unit,
        vertical_unit=None if vertical_unit == space_unit else vertical_unit,
        advection=advection or None,
        footprint=_footprint(coordinates, params) if problem.options.footprint else None,
        origin=origin,
        valid_along=axes.valid_along,
        site_noise=site_noise,
        stable_seed=True,
    )


def of_cone(params: Mapping[str, float], number: int) -> dict[str, float]:
    """Return the parameters of one cone of a sum as those of a single cone with the mean 0."""
    parameters = map(parameter_named, params)
    of_this_cone = {each.stem: params[each.name] for each in parameters if each.number == number}
    return {**params, **of_this_cone, "basis_mean": 0.0}


def _ambit(axes: ModelAxes, params: Mapping[str, float], power: float) -> Cone | PowerAmbit:
    speed: float | dict[str, float]
    if axes.distinct_speeds == ["c"]:
        speed = params["c"]
    else:
        names = [name for name in axes.speeds if name]
        by_axis = zip(dict.fromkeys(axes.names), names, strict=True)
        speed = {axis: params[name] for axis, name in by_axis}
    angle = params["angle"] if axes.has_angle else 0.0
    return Cone(speed, angle=angle) if power == 1 else PowerAmbit(speed, power, angle=angle)


def _unit_of_heights(coordinates: Coordinates) -> str | None:
    stations = coordinates.stations
    if stations is not None and stations.heights is not None:
        return stations.heights.unit
    return coordinates.lag_unit(LEVEL)


def _footprint(coordinates: Coordinates, params: Mapping[str, float]) -> Footprint:
    if "footprint_length" in params:
        return Footprint(length=params["footprint_length"])
    return Footprint(
        space=params.get("footprint_space", 0.0),
        time=params.get("footprint_time", 0.0),
        steps={"time": coordinates.lattices[TIME].step, **coordinates.geometry.step_lengths},
    )


def _gaussian_basis(problem: Problem, params: Mapping[str, float]) -> GaussianBasis:
    coordinates = problem.moments.coordinates
    waves = None
    if problem.options.power == 1:  # waves can simulate only a straight cone
        is_plane_grid = coordinates.stations is None and not coordinates.in_degrees
        # A plane grid sums its waves by an FFT. Elsewhere each wave is evaluated at each place,
        # which is slower, so there are fewer waves.
        waves = 2**16 if is_plane_grid else 2**14
    return GaussianBasis(params["basis_mean"], params["basis_variance"], waves=waves)
