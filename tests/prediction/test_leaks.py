"""What cross-validation leaves out reaches its prediction only through the covariance."""

import dataclasses
import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.api import variables
from xmstou.coordinates import Georeference, Observations
from xmstou.fitting import process_of
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import standardise
from xmstou.process import Period, Process

FRAMES = 72
TIMES = xr.date_range("2020", periods=FRAMES, freq="3h")
PERIODS = {
    # The frames that are fitted, those that are cross-validated, and one of those to leave out.
    "same": (slice(0, 72), slice(0, 72), 50),
    "part": (slice(0, 72), slice(9, 61), 50),
    "few frames": (slice(0, 72), slice(47, 52), 50),
    "ends inside": (slice(30, 72), slice(0, 60), 50),
    "starts inside": (slice(0, 55), slice(12, 72), 50),
    "disjoint": (slice(0, 40), slice(40, 72), 50),
}
TERMS = {
    "none": None,
    "place": {"mean": ["place"], "scale": ["place"], "marginal": "normal"},
    "pooled": {"mean": ["altitude", "trend", "index"], "scale": [], "marginal": "empirical"},
    "cycle": {"mean": ["place", "day", "altitude"], "scale": ["day"], "marginal": "empirical"},
    "rain": {"mean": ["place"], "scale": [], "marginal": "empirical"},
}
GEOMETRIES = list(itertools.product(["grid", "stations"], ["plane", "sphere"]))
MODES = ["place", "future", "value", "mask"]


def weather(layout="stations", surface="plane", seed=0):
    """Noise about a level for each of 16 places, with a covariate in space and one in time."""
    random = np.random.default_rng(seed)
    names = ("x", "y") if surface == "plane" else ("lon", "lat")
    units = ("km", "km") if surface == "plane" else ("degrees_east", "degrees_north")
    dims = names if layout == "grid" else ("station",)
    shape = (4, 4) if layout == "grid" else (16,)
    coords = {
        "time": TIMES,
        "altitude": (dims, random.uniform(0, 900, shape)),
        "index": ("time", random.normal(size=FRAMES)),
    }
    for name, unit in zip(names, units, strict=True):
        if layout == "grid":
            coords[name] = (name, np.arange(4.0), {"units": unit})
        else:
            coords[name] = ("station", random.uniform(0, 4, 16), {"units": unit})
    values = random.normal(size=(FRAMES, *shape)) + 0.5 * random.normal(size=shape)
    return xr.DataArray(values, coords, ("time", *dims))


@pytest.fixture(scope="module")
def models():
    options = {"nugget": 0.1, "time_unit": "d", "space_unit": "km"}
    return {
        "plane": cases.gaussian_model(2, beta=4.0, c=3.0, **options),
        "sphere": cases.gaussian_model(3, beta=4.0, c=300.0, **options),
    }


def fitted_with_covariance_held(data, model, terms):
    """What a fit gives to prediction: all is fitted as usual, but for the covariance."""
    observations = Observations.from_array(data, Georeference().read(data, None))
    coordinates = observations.coordinates
    transform = None
    if terms is not None:
        standardised = standardise(observations, coordinates, Options(**terms), set())
        transform = standardised.transform
        observations = standardised.anomalies.observations
    basis = model.basis
    mean = np.nanmean(observations.values) / with_basis_mean(model, basis, 1.0).mean
    return Process(
        model=with_basis_mean(model, basis, mean),
        transform=transform,
        period=Period.from_coordinates(coordinates),
    )


def with_basis_mean(model, basis, mean):
    return dataclasses.replace(model, basis=xm.GaussianBasis(mean, basis.cumulant(2), basis.waves))


def property_cases():
    """Every pair of a mode, a kind of term and a period, each in a random geometry."""
    random = np.random.default_rng(0)
    for (i, terms), (j, period) in itertools.product(enumerate(TERMS), enumerate(PERIODS)):
        layout, surface = GEOMETRIES[random.integers(len(GEOMETRIES))]
        yield MODES[(i + j) % len(MODES)], terms, period, layout, surface


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize(("mode", "terms", "period", "layout", "surface"), list(property_cases()))
def test_changing_what_is_left_out_changes_no_prediction_of_it(
    mode, terms, period, layout, surface, models, monkeypatch
):
    monkeypatch.setattr(variables, "process_of", lambda process: process)
    fitted_frames, frames, frame = PERIODS[period]
    data = weather(layout, surface)
    random = np.random.default_rng(1)
    numbers = np.arange(FRAMES)[:, None]
    is_place = np.arange(16) == 5
    is_left_out = {
        "place": is_place,
        "future": numbers >= frame,
        "value": is_place & (numbers == frame),
        "mask": is_place | (random.random((FRAMES, 16)) < 0.2),
    }[mode]
    is_in_data = np.isin(numbers, numbers[frames])
    is_left_out = np.broadcast_to(is_left_out & is_in_data, (FRAMES, 16)).reshape(data.shape)
    left_out = data.copy(data=is_left_out)
    checked = (left_out & (data["time"] == TIMES[frame]) if mode == "future" else left_out)[frames]

    results = []
    for values in (data, data + left_out * random.uniform(3, 30, data.shape)):
        if terms == "rain":
            values = np.maximum(values, 0)
        process = fitted_with_covariance_held(values[fitted_frames], models[surface], TERMS[terms])
        leave_out = left_out[frames] if mode == "mask" else mode
        results.append(
            values[frames].mstou.cross_validate(process, leave_out=leave_out, neighbours=6)
        )
    first, second = results
    for name in ("estimate", "error"):
        before = first[name].values[checked]
        after = second[name].values[checked]
        np.testing.assert_allclose(after, before, rtol=1e-9, atol=1e-9, equal_nan=False)
    assert second["rmse"] > first["rmse"]


@pytest.fixture(scope="module")
def data(models):
    template = weather()
    field = template.mstou.simulate(models["plane"], seed=1).drop_attrs(deep=False)
    return field + 10 * (template["station"] == 3)


@pytest.fixture(scope="module")
def fit(data):
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        return data[:48].mstou.fit(mean=["place", "day"], marginal="normal", nugget=True)


def test_a_hidden_station_loses_its_level_on_any_part_of_the_period(data, fit):
    hidden = data["station"] == 3
    for frames in (slice(0, 48), slice(1, 48), slice(20, 72)):
        assert data[frames].mstou.cross_validate(fit, leave_out=hidden)["rmse"] > 8


def test_data_that_the_fit_never_saw_keep_its_transform(data, fit):
    later = data[48:]
    elsewhere = data.assign_coords(x=data["x"].copy(data=data["x"] + 0.1))
    for unseen in (later, elsewhere):
        hidden = (unseen["station"] == 3) & (unseen["time"] > TIMES[50])
        scores = unseen.mstou.cross_validate(fit, leave_out=hidden)
        kriged = unseen.where(~hidden).mstou.krige(fit).where(hidden)
        np.testing.assert_allclose(scores["estimate"], kriged["estimate"])


def test_the_period_is_known_in_any_unit_and_calendar(data, fit):
    period = process_of(fit).period
    hours = ("time", 3.0 * np.arange(FRAMES), {"units": "hours since 2020-01-01"})
    for same in (data, data.assign_coords(time=hours)):
        is_seen = period.contains(Georeference().read(same, None))
        np.testing.assert_array_equal(is_seen, np.arange(FRAMES) < 48)
    assert period.contains(Georeference().read(data.convert_calendar("noleap"), None))[:48].all()


def test_forecasts_of_fitted_times_say_which_are_not_predicted(data, fit):
    with pytest.warns(xm.XmstouWarning, match="The first 18 of 72 times.*an earlier period"):
        scores = data.mstou.cross_validate(fit, leave_out="future")
    np.testing.assert_array_equal(scores["estimate"].notnull().all("station"), np.arange(72) >= 18)
    assert data[48:].mstou.cross_validate(fit, leave_out="future")["estimate"].notnull().all()


def test_terms_that_a_few_frames_cannot_carry_are_named(data, fit):
    with pytest.warns(xm.XmstouWarning, match=r"\['day', 'place'\].*Pass all the fitted data"):
        scores = data[:3].mstou.cross_validate(fit)
    assert scores["estimate"].notnull().all()
    # With all frames the terms are carried. Either way, no other station tells of the one that
    # lies 10 higher.
    for each in (scores, data[:48].mstou.cross_validate(fit)):
        assert (data - each["estimate"]).values[:, 3].mean() == pytest.approx(10, abs=2)


@pytest.mark.filterwarnings("ignore:No target has a datum")
def test_a_mask_that_leaves_nothing_to_fit_says_so(data, fit):
    with pytest.warns(xm.XmstouWarning, match="not predicted"):
        scores = data.mstou.cross_validate(fit, leave_out=data.notnull())
    assert scores["rmse"].isnull()


def test_folds_do_not_depend_on_the_order_of_the_stations(data, fit):
    order = np.random.default_rng(0).permutation(16)
    scores = data.mstou.cross_validate(fit)
    shuffled = data[:, order].mstou.cross_validate(fit)
    np.testing.assert_allclose(shuffled["estimate"], scores["estimate"][:, order], atol=1e-6)


@pytest.mark.filterwarnings("ignore:The fit has seen these times")
@pytest.mark.parametrize("mode", MODES)
def test_lazy_data_are_not_read_and_give_the_same(mode, data, fit, nothing_computes, monkeypatch):
    # So that the folds are fitted chunk by chunk, as those of large data are.
    monkeypatch.setattr("xmstou.prediction.fold_scalings._MOST_VALUES_HELD", 0)
    chunked = data.chunk(time=40).assign_coords(data.coords)
    with nothing_computes():
        lazy = chunked.mstou.cross_validate(fit, leave_out=chunked > 1 if mode == "mask" else mode)
    eager = data.mstou.cross_validate(fit, leave_out=data > 1 if mode == "mask" else mode)
    xr.testing.assert_allclose(lazy.compute(), eager)


@pytest.fixture(scope="module", params=["normal", "empirical"])
def half_constant(request):
    noise = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(120, 8, 8)), 0.7)
    cover = xr.DataArray(np.clip(0.5 + 0.2 * noise / noise.std(), 0, 1), dims=("time", "y", "x"))
    cover[:, 4:] = 0
    with warnings.catch_warnings(action="ignore", category=xm.XmstouWarning):
        return cover, cover.mstou.fit(mean=["place"], scale=["place"], marginal=request.param)


def test_constant_places_count_neither_for_nor_against_the_coverage(half_constant):
    cover, fit = half_constant
    scores = cover.mstou.cross_validate(fit, leave_out="value", neighbours=8)
    assert scores["pit"][:, 4:].isnull().all()
    np.testing.assert_allclose(scores["estimate"][:, 4:], 0, atol=1e-9)
    covered = float((abs(scores["pit"][:, :4] - 0.5) < 0.475).mean())
    assert scores["coverage"] == pytest.approx(covered, abs=0.01)  # but for values at an atom


def test_a_constant_place_that_changes_is_a_miss(half_constant):
    cover, fit = half_constant
    changed = cover.copy()
    changed[7, 6, 6] = 0.5
    scores = changed.mstou.cross_validate(fit, leave_out=(changed != cover), neighbours=8)
    assert scores["coverage"] == 0
    assert scores["crps"] == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_the_plot_has_constant_places_in_both_maps_and_series(half_constant):
    _, fit = half_constant
    fit.plot(replicates=0)
    axes = {ax.get_title(): ax for ax in plt.gcf().axes}
    plt.close("all")
    series = axes.get("mean over all places") or axes["at one place"]
    observed, simulated = (line.get_ydata().mean() for line in series.lines)
    assert simulated == pytest.approx(observed, rel=0.2)
    assert not np.ma.is_masked(axes["simulated"].collections[0].get_array())
