"""The warnings of a fit and their remedies, and the basis that it chooses."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases


def field(freq="h", alpha=4.0, seed=1, frames=240):
    values = cases.grid(frames, 80).mstou.simulate(cases.model(1, alpha, beta=2), seed=seed)
    return (values / values.std()).assign_coords(
        time=pd.date_range("2000", periods=frames, freq=freq)
    )


def warnings_of(data, **options):
    with pytest.warns(xm.XmstouWarning) as caught:
        data.mstou.fit(**options)
    return " ".join(f"{warning.message}\n" for warning in caught)


def wave(period):
    return xr.DataArray(np.sin(2 * np.pi * np.arange(240) / period), dims="time")


@pytest.mark.parametrize(
    ("data", "finding"),
    [
        (field() + wave(24), "daily cycle"),
        (field("MS") + wave(12) * np.sign(field()["x"] - 20), "yearly cycle"),
        (field() + xr.DataArray(np.linspace(0, 4, 240), dims="time"), "trend along 'time'"),
        (field() + field()["x"] / 8, "trend along 'x'"),
        (field().where(field()["x"] > 3, -9999), "-9999"),
        (field().where(field()["x"] > 3, 1e20).astype("f4"), "1e\\+20"),
    ],
)
def test_the_finding_is_named_and_its_line_removes_it(data, finding):
    line = re.search(f"{finding}.* it: (.*)\n", warnings_of(data))[1]
    assert eval(line, {"data": data, "xr": xr}).mstou.fit().misfit < 0.1


@pytest.mark.monte_carlo
@pytest.mark.filterwarnings("ignore:The fit:xmstou.XmstouWarning")
@pytest.mark.parametrize("alpha", [2.1, 2.5, 6])
def test_the_models_own_fields_raise_no_alarm(alpha):
    summaries = [
        field(freq, alpha, seed, 100).mstou.fit().summary()
        for seed in range(15)
        for freq in ("h", "MS")
    ]
    assert not [text for text in summaries if re.search("cycle makes|trend along|fill value", text)]


def test_a_poor_fit_lists_the_option_that_helps():
    for option, model in [
        ("footprint", cases.model(2, beta=4, footprint=xm.Footprint(2, 2))),
        ("anisotropy", cases.model(2, beta=4, c={"x": 3, "y": 0.7})),
    ]:
        assert f"{option}=True" in warnings_of(cases.grid(80, 50, 50).mstou.simulate(model, seed=1))


def test_scales_that_the_grid_cannot_show():
    noise = field().copy(data=np.random.default_rng(0).normal(size=(240, 80)))
    assert "along time and x is far below the grid step" in warnings_of(noise)
    assert "far beyond the domain" in warnings_of(
        noise.isel(time=0, drop=True) + 0.01 * noise.cumsum("time") / 15
    )


@pytest.mark.parametrize(
    ("basis", "nugget"),
    [
        (xm.CompoundPoisson(0.3, scipy.stats.lognorm(0.5)), 0),
        (xm.CompoundPoisson(0.05, scipy.stats.gamma(1)), scipy.stats.gamma(0.01)),
        (xm.CompoundPoisson(2, scipy.stats.norm(-1, 1)), 0.1),
        (xm.GaussianBasis(5, 1), 0),
    ],
)
def test_the_basis_follows_the_higher_cumulants(basis, nugget):
    data = cases.grid(400, 400).mstou.simulate(
        cases.model(1, 5, beta=4, basis=basis, nugget=nugget), seed=1
    )
    model = data.mstou.fit(nugget=bool(nugget)).model
    assert model.mean == pytest.approx(float(data.mean()))
    of_model = [model.cumulant(n) / model.variance ** (n / 2) for n in (3, 4)]
    wanted = scipy.stats.skew(data, None), max(scipy.stats.kurtosis(data, None), 0.05)
    np.testing.assert_allclose(of_model, wanted, rtol=0.1, atol=0.01)
    assert (data.mstou.simulate(model, seed=1).min() >= 0) == (data.min() >= 0)


def test_a_poor_raw_fit_warns():
    smooth = field().rolling(time=5, x=5).mean()
    assert "poor" in warnings_of(smooth, moments="raw")


def test_the_summary_names_equal_weights_and_binding_limits():
    rain = cases.real("radolan_rain")
    assert "weights are equal" in rain.mstou.fit().summary()
    assert not re.search("equal|limit", field().mstou.fit().summary())
    corner = rain[:100, :20, :20].mstou.fit(
        anisotropy=True, advection=True, footprint=True, nugget=True
    )
    assert re.search("limit .* floor of 0.15 steps", corner.summary())
