"""The slopes of a fit's trends and covariates, in the data's units and on the data's places."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xmstou._types import Floats
from xmstou.coordinates import calendars, labelling
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.result.record import Record
from xmstou.model import units
from xmstou.transforms import laws
from xmstou.transforms.covariate import Covariate
from xmstou.transforms.fitted_terms import FittedTerms

_RESPONSES: dict[type[laws.Law], str] = {
    laws.LogAnamorphosis: "logarithms",
    laws.ValueAnamorphosis: "normal scores",
}


def table(record: Record) -> xr.Dataset:
    """Return what `Fit.coefficients` describes."""
    transform = record.process.transform
    if transform is None:
        return xr.Dataset()
    acts_on = _RESPONSES.get(type(transform.law), "values")
    unit = record.process.unit if acts_on == "values" else ""
    slopes = {}
    for part, fitted in (("mean", transform.mean), ("scale", transform.scale)):
        for covariate, values in _standardised(fitted):
            step, per = _step(covariate, fitted, record.model.time_unit)
            slope = _labelled(values * step / covariate.deviation, record)
            name = covariate.name if part == "mean" else f"scale_{covariate.name}"
            slopes[name] = slope.assign_attrs(
                labelling.units_attribute(labelling.per(unit, per) if per else unit),
                long_name=f"slope of the {part} of the {acts_on} on {covariate.name}",
                term=covariate.name,
                part=part,
                acts_on=acts_on,
            )
    # A coordinate of the places may have the name of a slope.
    return xr.Dataset(
        {name: slope.drop_vars(slopes, errors="ignore") for name, slope in slopes.items()}
    )


def _standardised(fitted: FittedTerms) -> Iterator[tuple[Covariate, Floats]]:
    """Yield each standardised column's slope and error, on (statistic,) or (statistic, place)."""
    coefficients = fitted.as_fitted.coefficients
    # A place that never varied has zero for all its scale's coefficients.
    is_fitted = coefficients.any(axis=-1) & ~np.isnan(fitted.as_fitted.intercepts)
    for column, covariate in enumerate(fitted.terms.of_kind("time")):
        slopes = coefficients[..., 1 + column]
        if fitted.terms.by_place:
            formal = np.nan if fitted.formal_errors is None else fitted.formal_errors[..., column]
            errors = np.broadcast_to(covariate.error * formal, slopes.shape)
            yield covariate, np.array([slopes.ravel(), errors.ravel()])
        else:
            yield covariate, np.array([slopes[is_fitted][0], covariate.error])
    for column, covariate in enumerate(fitted.terms.of_kind("space")):
        # The effects of these covariates are part of the places' levels.
        used = is_fitted & ~np.isnan(fitted.covariates).any(axis=-1)
        design = np.insert(fitted.covariates[used], 0, 1.0, axis=1)
        solution = np.linalg.lstsq(design, fitted.as_fitted.intercepts[used])[0]
        yield covariate, np.array([solution[1 + column], covariate.error])
    for covariate in fitted.terms.of_kind("drift"):
        yield covariate, np.array([covariate.slope, covariate.error])


def _step(covariate: Covariate, fitted: FittedTerms, time_unit: str | None) -> tuple[float, str]:
    """The change of a column for which its slope is stated, and the unit of that change."""
    terms = fitted.terms
    if covariate.name != "trend":
        return 1.0, "" if covariate.function or covariate.member else covariate.unit
    if terms.dated:
        return calendars.days_in_year(terms.calendar or calendars.PROLEPTIC), "year"
    if terms.time_unit and time_unit:
        return units.seconds(time_unit) / units.seconds(terms.time_unit), time_unit
    return 1.0, time_unit or ""


def _labelled(values: Floats, record: Record) -> xr.DataArray:
    slope = xr.DataArray(values, dims=["statistic", "<place>"][: values.ndim])
    slope = slope.assign_coords(statistic=["estimate", "standard_error"])
    return slope if values.ndim == 1 else on_places(slope, record)


def on_places(values: xr.DataArray, record: Record) -> xr.DataArray:
    """Replace the dimension "<place>" by the data's own dimensions and coordinates."""
    transform = record.process.transform
    numbers = transform.place_numbers if transform else None
    if numbers is None:  # an older file has only the grid of its bootstrap
        numbers = labelling.numbered_places(bootstrap.coordinates_of(record.observed))
    return values.isel({"<place>": numbers}).where(numbers >= 0)
