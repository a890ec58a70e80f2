"""The verb `fit`."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from xmstou import _checks
from xmstou.api.mapping import for_an_array
from xmstou.api.variables import ObservationError, errors_by_name
from xmstou.coordinates import (
    Coordinates,
    Georeference,
    Observations,
    Overrides,
    datasets,
    read,
    sampling,
)
from xmstou.coordinates import regional as regions
from xmstou.coordinates.replicates import is_ensemble
from xmstou.coordinates.sampling import Covariates
from xmstou.fitting import Fit, JointFit, joint, procedure
from xmstou.fitting.options import Options, cone_of
from xmstou.fitting.result.record import Call
from xmstou.transforms import windows

Marginal = Literal["local", "empirical", "normal", "none"]


@for_an_array(Fit)
def fit(
    data: xr.DataArray | xr.Dataset,
    *,
    auto: bool = False,
    covariates: Covariates = None,
    observation_error: ObservationError = None,
    mean: Sequence[str] | Mapping[Hashable, Sequence[str]] | None = None,
    scale: Sequence[str] | Mapping[Hashable, Sequence[str]] | None = None,
    marginal: Marginal | Mapping[Hashable, Marginal] | None = None,
    components: int | None = None,
    patterns: int | None = None,
    seasonal: bool | None = None,
    moments: Literal["variogram", "multiscale", "raw", "vecchia"] | None = None,
    steps: Sequence[int] | None = None,
    rate: Literal["gamma", "fixed"] = "gamma",
    power: float = 1.0,
    nugget: bool | None = None,
    site_noise: bool | None = None,
    anisotropy: bool | None = None,
    advection: bool | None = None,
    footprint: bool | None = None,
    local_errors: bool | None = None,
    regional: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    time_unit: str | None = None,
    progress: bool = True,
    axes: Overrides = None,
) -> Any:
    """Fit an MSTOU model by the two-step generalised method of moments.

    Start with ``auto=True``. Chunked data are read once, or up to four times if a mean, a scale and
    a marginal are fitted too. An `XmstouWarning` tells of cycles or trends that the fit leaves in
    the data, of values that look like fill values, and of a poor fit.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        A grid, stations, one series or one map, with NaN where values are missing. Other
        dimensions are pooled as replicates, with a warning if their entries are unlike. The
        variables of a Dataset are fitted together. They share their axes, but not their gaps. Each
        gets the other arguments, of which `mean`, `scale` and `marginal` may also be given by
        variable, as in ``marginal={"rain": "empirical"}``. Without `auto`, the marginal is normal.
    auto : bool, optional
        Choose every option that is left at None, from the data. The summary names what was chosen,
        and what was left out. Without `auto`, such options are off.
    covariates : mapping of DataArray, optional
        Variables that may explain the mean, by name, such as terrain or a climate index. Each may
        vary in space, in time or in both, on its own grid or stations. It is sampled at the data's
        points, and may enter through its logarithm or a root. Text and CF flags enter as classes.
        `auto` keeps only the covariates that help. Pass them again to every call that uses the fit.
    observation_error : float, DataArray or mapping, optional
        The standard error of each value, in the data's unit; for a Dataset also by variable. The
        model then describes the true field, and a nugget is only what exceeds this noise. Pass it
        again to every call that takes these data. Data with atoms, such as rain, are refused.
    mean, scale : sequence of str, optional
        The terms of the data's mean and standard deviation: ``"trend"``, the cycles ``"year"``,
        ``"week"`` and ``"day"``, ``"day*year"`` for a daily cycle that changes with the season, and
        names of coordinates to use as covariates, also as in ``"log(name)"``, ``"sqrt(name)"`` or
        ``"cbrt(name)"``. With ``"place"``, each place has its own level, trend and cycles.
    marginal : {"local", "empirical", "normal", "none"}, optional
        The distribution of a single value. ``"empirical"`` maps a Gaussian field to the data's own
        distribution, with its bounds, fitted tails and atoms, such as zero rain. ``"local"`` lets
        that distribution differ by place, season and hour, as far as held-out values gain from it.
        ``"normal"`` gives a Gaussian field. With ``"none"`` the values are not transformed, and
        jumps give the field the data's skewness and kurtosis.
    components : int, optional
        How many independent fields to add up, each with its own cone, rates and drift. A sum of
        several is fitted to long lags and to the errors of prediction, as well as to the variogram.
        The component that changes most in one time step has the plain parameter names, and the
        others have ``alpha_2`` and so on. `auto` chooses from one to three.
    patterns : int, optional
        How many large-scale patterns to fit, such as El Niño. Their amplitudes can oscillate,
        travel and have long memory. The components then describe the rest, with a weight for each
        place. `auto` chooses from 0 to 40. Without `auto`, patterns imply ``mean=["place"]``,
        ``scale=["place"]`` and ``marginal="normal"``, unless you give those.
    seasonal : bool, optional
        Let the patterns and the weights change smoothly through the year. This needs two years of
        data, and patterns: their number is chosen if it is left at None. Without `auto`, it also
        adds ``"year"`` to the implied mean and scale.
    moments : {"variogram", "multiscale", "raw", "vecchia"}, optional
        What the model is fitted to. ``"variogram"``, the default, is the logarithm of the variogram
        and the variance. ``"multiscale"`` adds long lags and the errors of prediction, and `auto`
        takes it. ``"raw"`` is the raw moments of Nguyen and Veraart. ``"vecchia"`` is the
        likelihood of the errors of kriging, for one map of scattered points; `auto` takes it for
        such a map.
    steps : sequence of int, optional
        The lags along each axis, in grid steps. By default up to 12 of them, from 1 to a third of
        the axis or 32; for raw moments 1, 2 and 3.
    rate : {"gamma", "fixed"}, optional
        The rate law. Gamma rates include the fixed rate as their limit. `auto` gives them only to
        the components that gain from them, and to one if the data have long memory.
    power : float, optional
        The exponent of the ambit, as in `PowerAmbit`. It is not fitted. The default gives a cone.
    nugget : bool, optional
        Fit the variance of independent noise, ``nugget``.
    site_noise : bool, optional
        Fit each place's own slow noise: ``site_variance`` and ``site_rate``.
    anisotropy : bool, optional
        Fit a speed for each axis: ``c_x``, ``c_y``, ``c_z`` and ``angle``, or ``c_lon`` and
        ``c_lat``. Levels in another unit have their own ``c_z`` in any case.
    advection : bool, optional
        Fit a drift velocity on the plane: ``advection_x`` and so on.
    footprint : bool, optional
        Fit the widths over which each value is an average, ``footprint_space`` and
        ``footprint_time``, of up to 8 steps. Series at stations get only ``footprint_time``, and a
        single map of stations gets ``footprint_length``.
    local_errors : bool, optional
        State a larger error of prediction where the nearby data are rough, and a smaller one where
        they are smooth, as far as that improves the scores. It has no effect on data with atoms.
    regional : bool, optional
        Project a region of longitudes and latitudes onto a plane, where the model can have
        advection and an angle. `advection` implies this, and for stations so does `anisotropy`.
    fixed : mapping, optional
        Values at which to hold parameters, by name.
    bounds : mapping, optional
        ``(low, high)`` by parameter name. A bound may be the very end of the range in which the
        model exists.
    time_unit : str, optional
        The unit of rates and speeds. By default the axis's own, or one that suits its step.
    progress : bool, optional
        Show a bar when work in memory takes more than two seconds.
    axes : mapping, optional
        Which coordinate is ``"time"``, ``"x"``, ``"y"``, ``"z"``, ``"lon"`` or ``"lat"``, where
        the labels do not tell. ``None`` says that no coordinate is.

    Returns
    -------
    Fit or JointFit
        A Dataset gives a `JointFit`.

    Examples
    --------
    >>> grid = xm.grid(time=np.arange(400.0), x=np.arange(400.0))
    >>> fit = grid.mstou.simulate(model, seed=1).mstou.fit()
    >>> fit.converged, round(float(fit.params["c"]), 1)
    (True, 1.0)
    """
    _checks.one_of("auto", auto, (True, False))
    if auto and moments == "raw":
        raise ValueError("auto=True needs the default moments. Leave moments='raw' out.")
    # The arguments that `auto` chooses if they are None. It need not choose the marginal, since
    # a local one falls back to one distribution for all places.
    choosable: dict[str, Any] = {
        "mean": mean,
        "scale": scale,
        "marginal": "local" if auto and marginal is None else marginal,
        "components": components,
        "patterns": patterns,
        "seasonal": seasonal,
        "moments": moments,
        "local_errors": local_errors,
        "regional": regional,
        "nugget": nugget,
        "site_noise": site_noise,
        "anisotropy": anisotropy,
        "advection": advection,
        "footprint": footprint,
    }
    plain = {
        "steps": steps,
        "fixed": {} if fixed is None else fixed,
        "bounds": {} if bounds is None else bounds,
        "rate": rate,
        "power": power,
    }
    solved = functools.partial(
        _solved,
        plain=plain,
        auto=bool(auto),
        covariates=covariates,
        time_unit=time_unit,
        progress=progress,
        axes=axes,
    )
    if not isinstance(data, xr.Dataset):
        (errors,) = errors_by_name(observation_error, [None])
        return Fit(solved(data, errors, choosable).record)

    fields = datasets.on_shared_axes(data)
    by_name = {name: _of_variable(choosable, name, list(fields), auto) for name in fields}
    dims = next(iter(fields.values())).dims
    solutions = {}
    all_errors = errors_by_name(observation_error, list(fields))
    for (name, field), errors in zip(fields.items(), all_errors, strict=True):
        with datasets.naming(name):
            solutions[name] = solved(field.transpose(*dims), errors, by_name[name])
    return JointFit(joint.run(solutions, has_seasons=auto if seasonal is None else seasonal))


def _of_variable(
    choosable: dict[str, Any], name: Hashable, names: list[Hashable], auto: bool
) -> dict[str, Any]:
    """Return the arguments for one variable of a Dataset."""
    own = dict(choosable)
    for argument in ("mean", "scale", "marginal"):
        if isinstance(by_variable := choosable[argument], Mapping):
            if unknown := [each for each in by_variable if each not in names]:
                raise ValueError(f"{argument}= names {unknown}, but the variables are {names}.")
            own[argument] = by_variable.get(name)
    own["marginal"] = own["marginal"] or ("local" if auto else "normal")
    if own["marginal"] == "none" or own["moments"] == "raw":
        raise ValueError(
            f"Variables are tied together through Gaussian fields, so {name!r} cannot have "
            "marginal='none' or moments='raw'. Leave those out, or fit it alone."
        )
    return own


def _solved(
    data: xr.DataArray,
    errors: float | xr.DataArray | None,
    choosable: dict[str, Any],
    *,
    plain: dict[str, Any],
    auto: bool,
    covariates: Covariates,
    time_unit: str | None,
    progress: bool,
    axes: Overrides,
) -> procedure.Solution:
    """Fit one variable. The `plain` options are those that `auto` never chooses."""
    given = {name: value for name, value in choosable.items() if value is not None}
    patterns, seasonal = choosable["patterns"], choosable["seasonal"]
    if seasonal and patterns == 0:
        raise ValueError("Seasons act through patterns. Leave out patterns=0, or else seasonal=.")
    if (patterns or seasonal) and not auto:  # patterns are those of standardised anomalies
        terms = ["place", "year"] if seasonal else ["place"]
        given = {"mean": terms, "scale": terms, "marginal": "normal"} | given
    options = Options(**plain, **given)

    if auto and "components" not in given:  # at least as many as `fixed` and `bounds` refer to
        options = options.with_components(max(map(cone_of, options.constrained), default=1))

    offered = sampling.checked(covariates)  # the fit may use fewer
    coordinates = read(data, axes)
    # A covariate with finer steps than the data may be averaged over a window of time.
    time_windows = windows.choose(data, coordinates, axes, offered)
    coordinates = _usable(sampling.attached(coordinates, data, axes, offered, time_windows), axes)

    # A region in degrees may be projected onto a plane. Without an origin, nothing is projected.
    origin = _origin(coordinates, options, choosable["regional"], auto)
    options = dataclasses.replace(options, regional=origin is not None)
    on_plane = regions.on_plane(coordinates, origin)
    observations = Observations.from_array(data, on_plane, time_unit, use="fit", errors=errors)

    # The transform and the georeference refer to the data's own positions, not to projected ones.
    as_given = coordinates.in_order_of(observations.coordinates)
    georeference = Georeference.from_coordinates(as_given, _as_text(axes))
    return procedure.run(
        observations,
        georeference.with_delays(as_given, for_terms=True),
        Call(options=options, auto=auto, time_unit=time_unit, choices=(), offered=list(offered)),
        to_choose=set(choosable) - set(given) if auto else set(),
        origin=origin,
        georeference=dataclasses.replace(georeference, windows=time_windows),
        name="" if data.name is None else str(data.name),
        progress=progress,
    )


def _usable(coordinates: Coordinates, axes: Overrides) -> Coordinates:
    """Refuse data that look like one series or one map only because an axis was not recognised.

    Otherwise return the coordinates. Those of a single series lose their position.
    """
    unexplained = [
        dim
        for dim in coordinates.replicates
        if coordinates.sizes[dim] > 1 and not is_ensemble(coordinates, dim)
    ]
    is_series = all(axis.size == 1 for axis in coordinates.space_axes)
    an_axis_is_waived = None in (axes or {}).values()
    if unexplained and not an_axis_is_waived:
        if coordinates.time is None:
            raise ValueError(
                f"The data have no 'time' axis, and their other dimensions are {unexplained}. Name "
                "it, as in axes={'time': ...}. If they count maps, say axes={'time': None}."
            )
        if is_series:
            raise ValueError(
                f"The data have no space axis, and their other dimensions are {unexplained}. Name "
                "the axes, as in axes={'x': ..., 'y': ...}; stations need their positions as "
                "coordinates. If they count series, say axes={'x': None}."
            )
    return coordinates.without_position() if is_series else coordinates


def _origin(
    coordinates: Coordinates, options: Options, regional: bool | None, auto: bool
) -> dict[str, float] | None:
    """The origin of the plane on which data in degrees are fitted; None for the sphere."""
    wants_directions = auto or options.advection or (coordinates.stations and options.anisotropy)
    wants_a_plane = wants_directions if regional is None else regional
    if not (wants_a_plane and coordinates.in_degrees):
        return None
    origin = regions.origin_of(coordinates)
    if regional and origin is None:
        raise ValueError(
            "regional=True needs stations, or a grid of longitudes by latitudes, that a plane "
            f"stretches by less than a factor of {regions.LARGEST_STRETCH:g}. Select a smaller "
            "region, or leave it out."
        )
    return origin


def _as_text(axes: Overrides) -> dict[str, str | None] | None:
    """The axes as a fit's file can hold them."""
    if not axes:
        return None
    return {role: None if name is None else str(name) for role, name in axes.items()}
