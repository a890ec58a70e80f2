"""One clean field, rewritten in each accepted form, gives the clean variogram and fit."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

FRAMES = 48  # four years, where they are months
MISSING = [5, 6, 20]  # a gap of two frames, and a gap of one


@functools.cache
def clean(kind):
    """Values are multiples of 1/64, so that packing and single precision lose nothing."""
    time = ("time", np.arange(FRAMES, dtype=float))
    if kind == "plane":
        km = {
            name: (name, 2.0 * np.arange(n), {"units": "km"}) for name, n in (("x", 20), ("y", 18))
        }
        template = xr.DataArray(np.zeros((FRAMES, 20, 18)), {"time": time, **km})
        model = cases.model(2, beta=9, c=2.0, intensity=0.1)
    else:
        lon = np.arange(-20.0, 20, 2) if kind == "region" else np.arange(0.0, 360, 15)
        lat = np.arange(30.0, 60, 2) if kind == "region" else np.arange(-75.0, 80, 15)
        template = xm.grid(time=time[1], lon=lon, lat=lat)
        model = cases.globe_model(200.0 if kind == "region" else 1500.0, 0.01, beta=9)
    field = (template.mstou.simulate(model, seed=1) * 64).round() / 64
    field[MISSING] = np.nan
    return field.drop_attrs(deep=False).rename("v")


def times(values, name="time", **attrs):
    return lambda f: f.assign_coords(time=("time", values, attrs)).rename(time=name)


def calendar(name, freq):
    return times(
        xr.date_range("1999-01-01", periods=FRAMES, freq=freq, calendar=name, use_cftime=True)
    )


def described(name, new, scale=1, shift=0, **attrs):
    return lambda f: f.assign_coords({name: (name, f[name].values * scale + shift, attrs)}).rename(
        {name: new}
    )


def packed(field):
    field = field.copy()
    field.encoding = {
        "dtype": "int16",
        "scale_factor": 1 / 64,
        "add_offset": 3.0,
        "_FillValue": -32768,
    }
    return field


def as_maps(field):
    lon, lat = xr.broadcast(field["lon"], field["lat"])
    return (
        field.drop_vars(["lon", "lat"])
        .rename(lon="i", lat="j")
        .assign_coords(nav_lon=(("i", "j"), lon.data), nav_lat=(("i", "j"), lat.data))
    )


def with_end_column(field):
    return xr.concat([field, field.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")


def chain(*steps):
    return lambda field: functools.reduce(lambda f, step: step(f), steps, field)


HOURS = pd.date_range("2020-02-27", periods=FRAMES, freq="h")
MONTHS = pd.date_range("2001-01-01", periods=FRAMES, freq="MS")
COUNT = np.arange(FRAMES)
SHUFFLE = np.random.default_rng(0).permutation
# The ends stay, so the mean step does too.
JITTER = np.array([0, *np.random.default_rng(0).uniform(-1e-3, 1e-3, 18), 0])
# name: (clean field, rewriting, and what differs: the lag unit, km per unit, or open's arguments)
FORMS = {
    "transposed": ("plane", lambda f: f.transpose("y", "time", "x"), {}),
    "descending": ("plane", lambda f: f[::-1, :, ::-1], {}),
    "unsorted": ("plane", lambda f: f[SHUFFLE(FRAMES), SHUFFLE(20)], {}),
    "letter case": ("plane", lambda f: f.rename(time="T", x="Easting", y="NORTHING"), {}),
    "cf attributes": (
        "plane",
        chain(
            described("x", "a", axis="X", units="km"),
            described("y", "b", standard_name="projection_y_coordinate", units="km"),
        ),
        {},
    ),
    "override": (
        "plane",
        lambda f: f.rename(time="a", x="b", y="c"),
        {"axes": {"time": "a", "x": "b", "y": "c"}},
    ),
    "no coordinates": ("plane", lambda f: f.drop_vars(["time", "x", "y"]), {"km": 2}),
    "auxiliary coordinate": (
        "plane",
        lambda f: f.rename(x="n").assign_coords(x=("n", f["x"].values)).drop_vars("n"),
        {},
    ),
    "length one and scalars": (
        "plane",
        lambda f: f.expand_dims(depth=[5.0], name=["a"]).assign_coords(
            lat=50.0, step=np.timedelta64(0, "s")
        ),
        {},
    ),
    "ensemble": ("plane", lambda f: f.expand_dims(number=[0], axis=2), {}),
    "float32": ("plane", lambda f: f.astype("f4").assign_coords(x=f["x"].astype("f4")), {}),
    "integers": ("plane", lambda f: (f * 64).drop_isel(time=MISSING).astype("i4"), {"gain": 64}),
    "packed": ("plane", packed, {}),
    "packed, undecoded": ("plane", packed, {"open": {"mask_and_scale": False}}),
    "chunked": ("plane", lambda f: f, {"open": {"chunks": {"time": 7}}}),
    "metres": (
        "plane",
        chain(described("x", "x", 1000, 5e5, units="m"), described("y", "y", 1000, units="metres")),
        {"km": 1e-3},
    ),
    "metres beside km": ("plane", described("y", "y", 1000, units="m"), {}),
    "jitter": ("plane", described("x", "x", shift=JITTER, units="km"), {}),
    "missing steps": (
        "plane",
        chain(times(HOURS), lambda f: f.drop_isel(time=MISSING)),
        {"unit": "h"},
    ),
    "valid_time": ("plane", times(HOURS, "valid_time"), {"unit": "h"}),
    "seconds resolution": ("plane", times(HOURS.values.astype("M8[s]"), "when"), {"unit": "h"}),
    "milliseconds": (
        "plane",
        times(np.datetime64("2020") + COUNT.astype("m8[ms]")),
        {"unit": "ms"},
    ),
    "timedelta": (
        "plane",
        times(COUNT.astype("m8[D]").astype("m8[s]"), "step"),
        {"unit": "d", "open": {"decode_timedelta": True}},
    ),
    "numbers with units": ("plane", times(COUNT, "age", units="years"), {"unit": "year"}),
    "months": ("plane", times(MONTHS), {"unit": "month"}),
    "month ends with gaps": (
        "plane",
        chain(times(MONTHS - pd.Timedelta(days=1)), lambda f: f.drop_isel(time=MISSING)),
        {"unit": "month"},
    ),
    "months, undecoded days": (
        "plane",
        times(MONTHS),
        {"unit": "month", "open": {"decode_times": False}},
    ),
    "months since": (
        "plane",
        times(COUNT + 0.5, "T", units="months since 1960-01-01", calendar="360"),
        {"unit": "month", "open": {"decode_times": False}},
    ),
    "years": ("plane", times(pd.date_range("1960", periods=FRAMES, freq="YS")), {"unit": "year"}),
    **{
        f"{name} {unit}": ("plane", calendar(name, freq), {"unit": unit})
        for name in ("noleap", "360_day", "all_leap", "julian")
        for freq, unit in (("D", "d"), ("MS", "month"))
    },
    "0..360 across the seam": (
        "region",
        lambda f: f.assign_coords(lon=f["lon"] % 360).sortby("lon"),
        {},
    ),
    "across the date line": (
        "region",
        lambda f: f.assign_coords(lon=(f["lon"] + 360) % 360 - 180).sortby("lon"),
        {},
    ),
    "past 360": ("region", described("lon", "Longitude", shift=360), {}),
    "degree units": (
        "region",
        chain(
            described("lon", "lon_2", units="degrees"), described("lat", "Y", units="degree_north")
        ),
        {},
    ),
    "maps": ("region", as_maps, {}),
    "-180..180": (
        "globe",
        lambda f: f.assign_coords(lon=(f["lon"] + 180) % 360 - 180).sortby("lon"),
        {},
    ),
    "repeated column": ("globe", with_end_column, {}),
    "north to south": ("globe", lambda f: f.isel(lat=slice(None, None, -1)), {}),
}


def measured(data, **options):
    fit = data.mstou.fit(**options)
    return data.mstou.temporal_variogram(**options), data.mstou.spatial_variogram(**options), fit


@functools.cache
def expected(kind):
    return measured(clean(kind))


@pytest.mark.parametrize("form", FORMS)
def test_form(form, tmp_path):
    kind, rewrite, differs = FORMS[form]
    rewrite(clean(kind)).to_netcdf(tmp_path / "form.nc")
    axes = differs.get("axes")
    km = differs.get("km", 1)
    gain = differs.get("gain", 1)
    with xr.open_dataset(tmp_path / "form.nc", **differs.get("open", {})) as dataset:
        in_time, in_space, fit = measured(dataset["v"], axes=axes)
        clean_in_time, clean_in_space, clean_fit = expected(kind)
        for variogram, wanted, scale in [
            (in_time, clean_in_time, 1),
            (in_space, clean_in_space, km),
        ]:
            np.testing.assert_allclose(variogram.squeeze() / gain**2, wanted, rtol=1e-10)
            np.testing.assert_array_equal(variogram["pairs"].squeeze(), wanted["pairs"])
            np.testing.assert_allclose(variogram["lag"] * scale, wanted["lag"], rtol=1e-9)
        assert in_time["lag"].attrs.get("units") == fit.model.time_unit == differs.get("unit")
        names = ["alpha", "beta", "c"]
        np.testing.assert_allclose(
            fit.params[names] * [1, 1, km], clean_fit.params[names], rtol=1e-3
        )
        again = dataset["v"].mstou.simulate(fit.model, seed=1, axes=axes, tol=0.1)
        # A misread unit would change the roughness by far more than two small fields differ.
        roughness = again.mstou.temporal_variogram(axes=axes).values.flat[0]
        assert 0.5 < roughness / in_time.values.flat[0] < 2
        assert np.isfinite(again).all()


def test_pint_arrays():
    pytest.importorskip("pint_xarray")
    quantified = clean("plane").assign_attrs(units="K").pint.quantify()
    variogram = quantified.mstou.spatial_variogram()
    np.testing.assert_allclose(variogram, expected("plane")[1])
    assert (variogram.attrs["units"], variogram["lag"].attrs["units"]) == ("K^2", "km")
