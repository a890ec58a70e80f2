"""Every verb gives its data the same checks."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

MODEL = xm.MSTOU(1, xm.GammaRate(5, 8), xm.Cone(2), xm.GaussianBasis(0, 1, waves=256))
GRID = xm.grid(time=np.arange(60.0), x=np.arange(24.0))
PREDICTIONS = {
    "krige": lambda data, fit: data.mstou.krige(fit),
    "cross_validate": lambda data, fit: data.mstou.cross_validate(fit, neighbours=8),
    "forecast": lambda data, fit: data.mstou.forecast(fit, members=2, seed=1, motion=False),
    "simulate": lambda data, fit: GRID.mstou.simulate(fit, given=data, seed=1),
}
VERBS = PREDICTIONS | {
    "temporal_variogram": lambda data, _: data.mstou.temporal_variogram(),
    "spatial_variogram": lambda data, _: data.mstou.spatial_variogram(),
    "spacetime_variogram": lambda data, _: data.mstou.spacetime_variogram(),
    "autocorrelation": lambda data, _: data.mstou.autocorrelation(),
}


@pytest.fixture(scope="module")
def data():
    field = GRID.mstou.simulate(MODEL, seed=1) / MODEL.variance**0.5
    return field.drop_attrs(deep=False)


@pytest.fixture(scope="module")
def fit(data):
    return quietly(data.mstou.fit, marginal="normal")


def quietly(function, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return function(**arguments)


def with_last_value(data, value):
    spoiled = data.copy()
    spoiled[-1, 5] = value
    return spoiled


def with_signalling_nan(data):
    spoiled = with_last_value(data, np.inf)
    spoiled.values.view(f"u{data.dtype.itemsize}")[-1, 5] += 1954  # the bits of R's NA
    return spoiled


@pytest.mark.parametrize("verb", VERBS)
def test_a_fill_is_named_and_its_remedy_masks_it(verb, data, fit):
    spoiled = with_last_value(data, -9999)
    with pytest.warns(xm.XmstouWarning, match="-9999") as caught:
        VERBS[verb](spoiled, fit)
    masked = cases.follow_remedy(caught[0].message, spoiled)
    assert masked.equals(with_last_value(data, np.nan))


@pytest.mark.parametrize("verb", PREDICTIONS)
def test_lazy_data_are_checked_when_they_are_computed(verb, data, fit, nothing_computes):
    with nothing_computes():
        lazy = VERBS[verb](with_last_value(data, 1e20).chunk(time=30), fit)
    with pytest.warns(xm.XmstouWarning, match="fill value"):
        lazy.compute()


def test_data_that_merely_end_at_a_usual_fill_are_not_flagged(data, recwarn):
    pressure = (995 + 3 * data).clip(max=999)
    pressure.mstou.temporal_variogram()
    assert not recwarn


@pytest.mark.parametrize("verb", PREDICTIONS)
def test_infinite_values_are_refused(verb, data, fit):
    with pytest.raises(ValueError, match="infinite values"):
        VERBS[verb](with_last_value(data, -np.inf), fit)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("dtype", "attrs", "is_lazy"),
    [
        ("f8", {}, False),
        ("f4", {}, True),
        ("f4", {"nodata": -1e9}, True),
        ("f4", {"scale_factor": 1.5}, False),
    ],
)
def test_a_signalling_nan_is_a_missing_value(verb, dtype, attrs, is_lazy, data, fit):
    typed = data.astype(dtype).assign_attrs(attrs)
    results = [
        VERBS[verb](form.chunk() if is_lazy else form, fit).compute()
        for form in (with_signalling_nan(typed), with_last_value(typed, np.nan))
    ]
    xr.testing.assert_equal(*results)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_fit_takes_a_signalling_nan_for_a_gap(data):
    single = data.astype("f4")
    signalling = quietly(with_signalling_nan(single).mstou.fit, marginal="empirical")
    quiet = quietly(with_last_value(single, np.nan).mstou.fit, marginal="empirical")
    assert signalling.params.equals(quiet.params)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        (None, {"standard_name": "wind_from_direction", "units": "degree"}),
        (None, {"standard_name": "sea_water_velocity_to_direction", "units": "rad"}),
        ("WDIR", {"units": "degT"}),
        ("wd10", {"units": "°"}),
    ],
)
def test_directions_are_named_and_their_components_pass(name, attrs, data, fit):
    directions = (25 * data % 360).rename(name).assign_attrs(attrs)
    with pytest.warns(xm.XmstouWarning, match="circular") as caught:
        directions.mstou.temporal_variogram()
    remedy = str(caught[0].message).partition("components are: ")[2]
    sine, cosine = eval(remedy, {"np": np, "data": directions})
    np.testing.assert_allclose(sine**2 + cosine**2, 1)
    assert sine.mstou.krige(fit)["estimate"].equals(sine)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("slope", "degree"), ("directional_spread", "degree"), ("wd", "degC"), ("dir", "W m-2")],
)
def test_other_quantities_are_no_directions(name, unit, data, recwarn):
    data.rename(name).assign_attrs(units=unit).mstou.temporal_variogram()
    assert not recwarn


def test_two_values_are_named(data, fit):
    is_wet = data > 0.3
    with pytest.warns(xm.XmstouWarning, match="only two values, 0 and 1"):
        is_wet.mstou.krige(fit)
    with pytest.raises(ValueError, match=r"only two values.*marginal='normal'"):
        is_wet.mstou.fit(auto=True)
    assert "only two values" in quietly(is_wet.mstou.fit, auto=True, marginal="normal").summary()
    assert "only two values" in quietly(is_wet.mstou.fit).summary()
