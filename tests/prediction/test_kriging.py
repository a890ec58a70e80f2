import dataclasses

import gstools
import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from tests.prediction import dense
from tests.transforms import saved

TURNED = {"ambit": xm.Cone({"x": 2.0, "y": 0.7}, angle=30), "advection": {"x": 0.5, "y": -1.0}}
NOISY = {"nugget": 0.5, "site_noise": xm.SiteNoise(1.0, 0.1)}
SMOOTH = {"footprint": xm.Footprint(0.7, 0.5, {"time": 0.5, "x": 0.5, "y": 0.5})}
POLAR = xm.grid(time=[0, 0.5, 1.0], lon=np.arange(0.0, 360, 30), lat=[70.0, 80, 87])
UNEVEN = xm.grid(time=[0, 0.3, 1.1, 1.2, 2], x=[0, 0.2, 1, 1.7], y=[3, 1, 1.5])
CASES = {
    "line": (cases.model(1), cases.grid(9, 12)),
    "turned, drifting": (cases.model(2, **TURNED), cases.grid(5, 6, 5)),
    "noisy": (cases.model(2, **NOISY), cases.grid(5, 6, 5).transpose("y", "time", "x")),
    "smooth": (cases.model(2, **SMOOTH, **TURNED), cases.grid(4, 5, 5)),
    "volume": (cases.model(3), cases.grid(3, 4, 3, 3)),
    "uneven": (cases.model(2, **TURNED, **NOISY), UNEVEN),
    "CAR": (xm.CAR(2, [3, 2], xm.Cone(1), xm.GaussianBasis(1, 1)), cases.grid(4, 5, 4)),
    "power": (cases.model(1, ambit=xm.PowerAmbit(1, 0.5)), cases.grid(6, 8)),
    "stations": (cases.model(2, **TURNED, **NOISY), cases.stations(8, 13, side=3)),
    "pole and seam": (cases.globe_model(nugget=0.1), POLAR),
    "flattened globe": (cases.globe_model({"lon": 900.0, "lat": 300.0}), POLAR),
    "mesh": (cases.globe_model(200.0), cases.mesh(3, 5, 6)),
}


def with_gaps(template, share=0.3, seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(3, 2, template.shape)
    return template.copy(data=np.where(random.random(values.shape) < share, np.nan, values))


def assert_is_dense(prediction, model, data, targets):
    mean, covariance = dense.conditional(model, data, targets)
    np.testing.assert_allclose(prediction["estimate"], mean, atol=1e-6)
    np.testing.assert_allclose(
        prediction["error"].values.ravel() ** 2, np.diag(covariance), atol=1e-6
    )


@pytest.mark.parametrize("name", CASES)
def test_all_neighbours_give_dense_kriging(name):
    model, data = CASES[name][0], with_gaps(CASES[name][1])
    prediction = data.mstou.krige(model, neighbours=data.size)
    assert_is_dense(prediction, model, data, data)
    assert prediction["estimate"].where(data.notnull()).equals(data)
    assert (prediction["error"].where(data.notnull(), 0) == 0).all()


@pytest.mark.parametrize("source", ["uneven", "stations", "turned, drifting"])
@pytest.mark.parametrize("onto", [cases.stations(3, 5, 2, 0.8, 1), cases.grid(4, 3, 3, step=1.25)])
def test_other_times_and_places_give_dense_kriging(source, onto):
    model, data = CASES[source][0], with_gaps(CASES[source][1])
    prediction = data.mstou.krige(model, onto=onto, neighbours=data.size)
    assert_is_dense(prediction, model, data, onto)
    assert prediction["estimate"].coords.identical(onto.coords)


def test_months_are_kriged_as_steps_of_one_length():
    model = cases.model(1, beta=30.0, c=0.05, time_unit="d")
    months = xr.date_range("2001-01-01", periods=8, freq="MS")
    data = with_gaps(xm.grid(time=months, x=np.arange(4.0)))
    even = data.assign_coords(time=np.linspace(0, (months[-1] - months[0]).days, len(months)))
    assert_is_dense(data.mstou.krige(model), model, even, even)


def test_one_map_equals_gstools():
    model = cases.model(2, rate=xm.FixedRate(0.5))

    class Same(gstools.CovModel):
        def cor(self, h):
            return model.correlation(np.asarray(h), 0.0)

    data, onto = with_gaps(cases.stations(1, 30, side=4), 0), cases.grid(1, 6, 7)
    peer = gstools.krige.Simple(
        Same(dim=2, var=model.variance), (data["x"], data["y"]), data[0], mean=model.mean
    )
    mean, variance = peer.structured((onto["x"], onto["y"]))
    prediction = data.mstou.krige(model, onto=onto).isel(time=0)
    np.testing.assert_allclose(
        [prediction["estimate"], prediction["error"] ** 2], [mean, variance], atol=1e-6
    )


def test_the_neighbours_are_the_nearest():
    model, data = cases.model(1, rate=xm.FixedRate(1.0)), with_gaps(cases.grid(1, 200), 0.8)
    few, every = (data.mstou.krige(model, neighbours=n) for n in (12, 200))
    xr.testing.assert_allclose(few, every)  # on a line this field is Markov


@pytest.mark.parametrize(
    ("model", "template", "chunks"),
    [
        (cases.model(2, **TURNED, **SMOOTH), cases.grid(9, 150, 8), {"time": 4, "x": 37}),
        (cases.model(2, **NOISY), cases.stations(600, 30), {"time": 77, "station": 11}),
        (
            cases.globe_model(),
            xm.grid(time=np.arange(3.0), lon=np.arange(0.0, 360, 2), lat=np.arange(-10.0, 10, 2)),
            {"lon": 25},
        ),
    ],
)
def test_chunks_change_nothing(model, template, chunks, nothing_computes):
    data = with_gaps(template, 0.5)
    data[1:3, 5:90] = np.nan
    chunked = data.chunk(chunks).assign_coords(data.coords)
    with nothing_computes():
        lazy = chunked.mstou.krige(model, neighbours=20)
    assert lazy["estimate"].chunks == chunked.chunks
    xr.testing.assert_allclose(lazy, data.mstou.krige(model, neighbours=20), rtol=1e-7)


def test_far_from_all_data_the_answer_is_the_models():
    model, data = cases.model(2, rate=xm.FixedRate(1.0)), with_gaps(cases.grid(4, 5, 5))
    for onto in (xm.grid(time=[1e4], x=[0, 1], y=[0, 1]), xm.grid(time=[0], x=[1e4], y=[0, 1])):
        with pytest.warns(xm.XmstouWarning, match="No target has a datum"):
            prediction = data.mstou.krige(model, onto=onto, quantiles=[0.1])
        np.testing.assert_allclose(prediction["estimate"], model.mean)
        np.testing.assert_allclose(prediction["error"], model.variance**0.5)
        expected = scipy.stats.norm(model.mean, model.variance**0.5).ppf(0.1)
        np.testing.assert_allclose(prediction["quantiles"], expected)
    with pytest.warns(xm.XmstouWarning, match="no value"):
        nothing = (data * np.nan).mstou.krige(model)
    np.testing.assert_allclose(nothing["estimate"], model.mean)


def test_twins_are_averaged_and_near_twins_stay_tame():
    model, data = cases.model(2), with_gaps(cases.stations(6, 12, side=3), 0)
    twin = xr.concat([data, data[:, :1] + 2], "station")
    onto = cases.grid(6, 6, 6)
    with pytest.warns(xm.XmstouWarning, match="1 stations share their place"):
        prediction, at_the_data = twin.mstou.krige(model, onto=onto), twin.mstou.krige(model)
    xr.testing.assert_allclose(prediction, (data + np.eye(12)[0]).mstou.krige(model, onto=onto))
    assert at_the_data["estimate"].equals(twin)
    near = twin.assign_coords(x=twin["x"] + 1e-7 * np.eye(13)[-1])
    for tried in (model, dataclasses.replace(model, **SMOOTH)):
        assert abs(near.mstou.krige(tried, onto=onto)["estimate"]).max() < 3 * abs(twin).max()


def test_a_map_without_times_and_other_dimensions_follow_the_data():
    model, data = cases.model(2), with_gaps(cases.stations(4, 9, side=3).expand_dims(run=[7, 8]))
    prediction = data.mstou.krige(model, onto=xm.grid(x=[0.0, 1], y=[0.0, 1, 2]))
    assert prediction["estimate"].sizes == {"run": 2, "time": 4, "x": 2, "y": 3}
    alone = data.sel(run=8).mstou.krige(
        model, onto=xm.grid(time=data["time"], x=[0.0, 1], y=[0.0, 1, 2])
    )
    np.testing.assert_allclose(prediction["estimate"].sel(run=8), alone["estimate"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": 0}, "at least 1"),
        ({"neighbours": 10**6}, "at most"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"onto": xm.grid(time=[0], lon=[0, 1], lat=[0, 1])}, "both in degrees"),
        ({"onto": cases.grid(2, 3)}, "ndim=2"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        with_gaps(cases.grid(3, 3, 3)).mstou.krige(cases.model(2), **options)


def test_a_smooth_fit_kriges_with_a_nugget_in_proportion_to_its_misfit():
    grid = cases.grid(40, 24, 24, step=1.0)
    noise = np.random.default_rng(0).standard_normal(grid.shape)
    smooth = scipy.ndimage.gaussian_filter(noise, 1.5, mode="wrap")
    field = grid.copy(data=smooth / smooth.std())
    fit = field.mstou.fit(footprint=True)
    # Errors of this relative size in a matrix of 32 rows move its eigenvalues by about so much.
    nugget = fit.misfit * np.sqrt(32) * saved.variables(fit)["fitted"].min().item()
    assert f"adds a nugget of {nugget:.2g}," in fit.summary()

    data = field[:3, :4, :4].where(noise[:3, :4, :4] < 0.5)
    steadied = dataclasses.replace(fit.model, nugget=nugget)
    assert_is_dense(data.mstou.krige(fit), steadied, data, data)
