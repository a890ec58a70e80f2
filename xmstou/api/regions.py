"""The means over regions that `krige` gives for its argument `mean_over`.

A region's estimate is the weighted mean `Σ w m` of its cells' estimates `m`. Its error and its
quantiles come from the regional means of conditional fields, which have both the correlation
between the cells and the marginal. Those members lack a part of the errors `σ` that `krige` states,
as `kriging/error_model.py` explains. So their departures from their mean are multiplied by::

    f = sqrt(Σ w σ² / Σ w s²)

where `s` is the members' own deviation in a cell. A region of one cell thus has that cell's error.
The sums are taken before the ratio, because `s` is zero in a cell where rain is so unlikely that no
member has any.

References
----------
Chilès and Delfiner (2012), Geostatistics: Modeling Spatial Uncertainty, second edition, Wiley,
chapter 7.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xmstou import _checks, _parallel
from xmstou._types import Floats
from xmstou.api.masks import Regions
from xmstou.api.simulate import simulate
from xmstou.api.variables import Data, Model
from xmstou.coordinates import TIME, Coordinates, labelling, templates

_MEMBERS = 200  # a normal deviation then has a Monte Carlo error of 1 / sqrt(2 * 200) = 5%
# The cells' quantiles at these levels stand for the ends of their range, such as zero for rain.
_ENDS = 1e-9, 1 - 1e-9


def means(
    krige: Callable[..., Any],
    data: Data,
    model: Model,
    onto: Data | None,
    targets: Coordinates,
    mask: xr.DataArray,
    levels: Sequence[float],
    progress: bool,
    options: Mapping[str, Any],
) -> xr.Dataset | xr.DataTree:
    """Return each region's estimate, error and quantiles. `krige` and `simulate` get `options`."""
    template = data if onto is None else onto
    regions = Regions.read(mask, template, targets)
    names = ["estimate", "error", "quantiles", "quantile", "member"]
    templates.refuse_names(names, [*regions.weights.dims, *regions.weights.coords], "mean_over")
    window = template.isel(regions.window)
    ends = _ENDS if levels else None
    kriged = _by_name(krige(data, model, onto=window, quantiles=ends, progress=progress, **options))

    # The members are always lazy, so that each is reduced to its means and then forgotten. A free
    # field at targets that are the data's own points is then also drawn only once.
    with _checks.muted():  # kriging has warned already
        members = simulate(window, model, given=data.chunk(), members=_MEMBERS, seed=0, **options)
        drawn = [_reduced(_variable(members, name), regions) for name in kriged]
        if not any(cells["estimate"].chunks for cells in kriged.values()):
            drawn = _parallel.compute_with_bar(drawn, "Drawing members" if progress else None)

    results = {}
    for (name, cells), reduced in zip(kriged.items(), drawn, strict=True):
        result = _summary(cells, reduced, regions, levels)
        if onto is None and targets.shape[TIME] > 1:
            observed = _variable(window, name).notnull()
            result["estimate"] = _checked_for_land(result["estimate"], observed, regions)
        unit = labelling.units_attribute(cells["estimate"].attrs.get("units"))
        for field in result.values():
            field.attrs = dict(unit)
        results[name] = result
    return results[None] if None in results else xr.DataTree.from_dict(results)


def _by_name(kriged: xr.Dataset | xr.DataTree) -> dict[Any, xr.Dataset]:
    """Return each variable's kriged cells. A lone variable has the name None."""
    if isinstance(kriged, xr.Dataset):
        return {None: kriged}
    return {name: node.to_dataset() for name, node in kriged.children.items()}


def _variable(fields: Any, name: Hashable) -> Any:
    return fields if name is None else fields[name]


def _reduced(members: xr.DataArray, regions: Regions) -> xr.Dataset:
    """Return the members' regional means, and the regional mean `Σ w s²` of their variances."""
    # After this subtraction, members that agree have a variance of exactly zero.
    differences = members - members.isel(member=0, drop=True)
    variances = differences.var("member", ddof=1, skipna=False)
    return xr.Dataset({"means": regions.mean(members), "variance": regions.mean(variances)})


def _summary(
    cells: xr.Dataset, reduced: xr.Dataset, regions: Regions, levels: Sequence[float]
) -> xr.Dataset:
    """Return one variable's result, from its kriged cells and its reduced members."""
    members = reduced["means"].variable
    estimate = regions.mean(cells["estimate"])
    stated = regions.mean(cells["error"] ** 2)
    factor = (stated / reduced["variance"].where(reduced["variance"] > 0).variable) ** 0.5
    error = factor * members.std("member", ddof=1, skipna=False)
    # Members that all agree tell no correlation, so the cells then count as independent.
    independent = regions._replace(weights=regions.weights**2).mean(cells["error"] ** 2) ** 0.5
    result = xr.Dataset({"estimate": estimate, "error": error.fillna(independent)})
    if not levels:
        return result

    # Weibull's positions give an interval the right probability for any number of members.
    in_one_chunk = members.chunk({"member": -1}) if members.chunks else members
    plain = in_one_chunk.quantile(levels, "member", method="weibull", skipna=False)
    departures = plain - members.mean("member", skipna=False)
    lowest, highest = regions.mean(cells["quantiles"]).drop_vars("quantile")
    quantiles = (estimate + factor.fillna(0) * departures).clip(lowest, highest)
    # An end of the range may have a probability of its own, as a dry region has, and must not move.
    for end in (lowest, highest):
        quantiles = quantiles.where(abs(end - plain) > 1e-12 * abs(end), end)  # beyond rounding
    return result.assign(quantiles=quantiles.transpose("quantile", ...)).assign_coords(
        quantile=levels
    )


def _checked_for_land(estimate: xr.DataArray, observed: xr.DataArray, regions: Regions) -> Any:
    """Return the estimate, which warns when it is computed if it includes places without data."""
    is_empty = ~observed.any([dim for dim in observed.dims if dim not in regions.dims])
    share = regions.mean(is_empty).max().variable
    return xr.apply_ufunc(_warned, estimate, share, dask="parallelized", output_dtypes=[float])


def _warned(estimate: Floats, share: Floats) -> Floats:
    if share > 0:
        _checks.warn(
            f"Places without data at any time make up {float(share):.1%} of a region, and are "
            "filled from their surroundings. If they are no part of the field, as land is not of "
            "the sea, leave them out, as in mean_over=masks * data.notnull().any('time'). If they "
            "are, pass onto=data."
        )
    return estimate
