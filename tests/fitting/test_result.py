import dataclasses
import itertools
import pickle
import re

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases, gaussian
from xmstou.fitting.estimators.gmm import VariogramEstimator
from xmstou.fitting.result import numbers
from xmstou.fitting.result.plot import edges_of
from xmstou.model import parameter_named

HOSTILE = "<b>$\\frac$</b>\x1b[2J"


@pytest.fixture(scope="module")
def data():
    field = cases.grid(201, 201).mstou.simulate(cases.study_model(5.0), seed=1)
    return field.where(field["x"] > 10).rename(HOSTILE).assign_attrs(units=HOSTILE)


@pytest.fixture(scope="module")
def fit(data):
    return data.mstou.fit(time_unit="h")


def test_intervals_are_seeded_nested_and_near_the_asymptotic_ones(fit):
    wide, narrow = fit.conf_int(replicates=59), fit.conf_int(0.5, replicates=59)
    assert list(wide) == ["lower", "upper"]
    assert ((wide["lower"] < narrow["lower"]) & (narrow["upper"] < wide["upper"])).all()
    assert ((wide["lower"] < fit.params) & (fit.params < wide["upper"])).all()
    assert not fit.conf_int(0.5, replicates=9, seed=1).equals(fit.conf_int(0.5, replicates=9))
    widths = [np.ptp(table.loc["c"]) for table in (wide, fit.conf_int(method="asymptotic"))]
    assert 0.5 < widths[0] / widths[1] < 2
    # Alpha and beta have long upper tails, so all parameters are compared by their quartiles.
    normal = fit.conf_int(0.5, method="asymptotic")
    ratios = (narrow["upper"] - narrow["lower"]) / (normal["upper"] - normal["lower"])
    assert ratios.between(0.5, 2).all()


def test_the_right_model_passes_and_beats_a_fixed_rate(fit):
    assert fit.goodness_of_fit(replicates=59)["pvalue"] > 0.01
    comparison = fit.compare_with_stou(replicates=19)
    assert comparison["pvalue"] == 1 / 20
    assert comparison["misfit"] < comparison["stou_misfit"]


def test_the_wrong_model_is_rejected(data):
    with pytest.warns(xm.XmstouWarning, match="poor"):
        smooth = data.rolling(time=3, x=3).mean().mstou.fit()
    assert smooth.goodness_of_fit(replicates=19)["pvalue"] == 1 / 20


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize("kind", ["masked", "raw", "mesh", "fixed rate"])
def test_a_saved_fit_can_do_all_that_the_original_can(kind, fit, data, tmp_path):
    if kind == "raw":
        fit = data[:40, 100:].mstou.fit(moments="raw", bounds={"c": (0, np.inf)})
    elif kind == "mesh":
        field = cases.mesh(20, 8, 9).mstou.simulate(
            cases.globe_model(300.0, 0.1), seed=1, members=2
        )
        fit = field.mstou.fit(nugget=True)
    elif kind == "fixed rate":
        fit = data[:40].mstou.fit(rate="fixed")
    fit.to_netcdf(tmp_path / "fit.nc")
    for copy in (xm.open_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_series_equal(copy.params, fit.params, check_exact=True)
        assert (copy.model, copy.summary()) == (fit.model, fit.summary())
        assert copy.variograms.identical(fit.variograms)
        assert copy.conf_int(0.5, replicates=3).equals(fit.conf_int(0.5, replicates=3))


def test_bad_files_get_clear_errors(fit, data, tmp_path):
    path = tmp_path / "fit.nc"

    def altered(change):
        fit.to_netcdf(path)
        with netCDF4.Dataset(path, "a") as file:
            change(file)

    for spoil, message in [
        (lambda: altered(lambda file: file.setncattr("mstou_fit_format", 99)), "Upgrade xmstou"),
        (lambda: altered(lambda file: file["estimate"].__setitem__(0, 9.0)), "damaged"),
        (lambda: path.write_bytes(path.read_bytes()[:3000]), "damaged"),
        (lambda: data.rename("v").to_netcdf(path), "holds no fit"),
    ]:
        spoil()
        with pytest.raises(ValueError, match=message):
            xm.open_fit(path)


def test_a_failed_write_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def disk_full(self, store, **options):
        store.set_attribute("written", "half")
        raise OSError("No space left on device")

    fit.to_netcdf(tmp_path / "fit.nc")
    monkeypatch.setattr(xr.Dataset, "dump_to_store", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit.to_netcdf(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert xm.open_fit(tmp_path / "fit.nc").model == fit.model


def test_text_from_a_file_stays_text(fit, data):
    assert "<b>$" not in fit._repr_html_()
    assert "\x1b" not in fit.summary()
    figure, (first, second, third, fourth, fifth) = plt.subplots(1, 5)
    fit.plot(ax=[first, second], replicates=5)
    assert fit.plot(ax=third, replicates=0) is third
    xm.plot.spacetime_variogram(data.mstou.spacetime_variogram(), ax=fourth)
    xm.plot.model(fit.model, ax=fifth)
    figure.canvas.draw()  # as mathematics, the label would not parse
    assert first.get_xlabel() == fifth.get_ylabel() == "time lag [h]"
    assert (len(first.collections), len(third.collections)) == (1, 0)
    plt.close(figure)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_mode(fit, mode, tmp_path):
    fit.to_netcdf(path := tmp_path / "fit.nc")
    path.chmod(mode)
    fit.to_netcdf(path)
    assert path.stat().st_mode & 0o777 == mode


def test_too_few_replicates_name_the_true_level(fit):
    with pytest.warns(xm.XmstouWarning, match="is a 90% interval.*replicates=39"):
        few = fit.conf_int(0.95, replicates=19)
    assert few.equals(fit.conf_int(0.9, replicates=19))


def test_lost_and_unconverged_replicates_are_counted(data, monkeypatch):
    fit, refit, calls = data[:60].mstou.fit(), VariogramEstimator.refit, itertools.count()

    def unlucky(*arguments):
        if (call := next(calls)) == 0:
            raise ValueError("The data are constant.")
        outcome = refit(*arguments)
        best = outcome.best._replace(converged=call > 2)
        return dataclasses.replace(outcome, best=best)

    monkeypatch.setattr(VariogramEstimator, "refit", unlucky)
    for _ in range(2):  # the second call finds the replicates stored
        with pytest.warns(xm.XmstouWarning) as caught:
            fit.conf_int(0.5, replicates=12)
        lost, unconverged = (str(warning.message) for warning in caught)
        assert re.match("1 of 12 replicates.*The data are constant", lost)
        assert "did not converge for 2 of 12" in unconverged


@pytest.mark.parametrize(
    ("name", "value", "error", "shown"),
    [
        ("c", 1.23456, 0.0123, "1.235 +- 0.012"),
        ("c", 15432.1, 1234.0, "15,400 +- 1,200"),
        ("beta", 98.2, 104.0, "98 (within a factor of 2.9)"),
        ("beta", 98.2, 1040.0, "98 (poorly determined)"),
        ("angle", 8.2, 104.0, "10 +- 100"),
        ("basis_variance", 3.217e-9, 2.5e-10, "(3.22 +- 0.25)e-9"),
    ],
)
def test_estimates_read_easily(name, value, error, shown):
    assert numbers.estimate(parameter_named(name), value, error) == shown


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (1.2, "98.2 +- 1.2 h"),
        (104, "98 h (within a factor of 2.9)"),
        (1040, "98 h (poorly determined)"),
    ],
)
def test_the_unit_follows_the_number(error, shown):
    assert numbers.estimate(parameter_named("beta"), 98.2, error, unit="h") == shown


def test_correlation_scales_are_where_the_model_says(fit):
    time, length = fit.correlation_scales[["time", "length"]]
    np.testing.assert_allclose(fit.model.correlation([0, length], [time, 0]), np.exp(-1), rtol=2e-3)
    said = " ".join(fit.summary().split())
    assert f"lasts {numbers.duration(time, 'h')} (under one step), reaches {length:.2g} " in said


def test_only_nearly_gaussian_data_are_bootstrapped_with_waves(fit, monkeypatch):
    field = gaussian.fields(cases.model(1, 5).covariance, cases.grid(150, 150), 1, 0)[0]
    normal = field.mstou.fit()
    monkeypatch.delattr("xmstou.simulation.jumps.batches.drawn")
    ends = normal.conf_int(0.8, replicates=39).loc["c"]
    assert 0.6 < np.ptp(ends) / np.ptp(normal.conf_int(0.8, method="asymptotic").loc["c"]) < 1.4
    with pytest.raises(AttributeError, match="drawn"):
        fit.conf_int(0.5, replicates=3, seed=99)


@pytest.mark.parametrize("count", [6, 99])
def test_a_band_holds_nine_in_ten_further_replicates(count):
    values = np.random.default_rng(0).lognormal(0, 0.2, (count + 1, 20_000))
    low, high = edges_of(values[1:])
    assert np.mean((low < values[0]) & (values[0] < high)) == pytest.approx(0.9, abs=0.025)


def test_a_region_in_degrees_is_drawn_in_degrees():
    grid = xm.grid(time=np.arange(60.0), lat=np.arange(50.0, 58), lon=np.arange(-10.0, 2))
    field = grid.mstou.simulate(cases.gaussian_model(3, c=200.0, space_unit="km"), seed=1)
    observed_map = field.mstou.fit(regional=True, marginal="normal").plot(replicates=0)[0]
    assert observed_map.get_xlim() == pytest.approx((-10.5, 1.5))
    assert observed_map.get_ylim() == pytest.approx((49.5, 57.5))
    assert "lon" in observed_map.get_xlabel()
    plt.close("all")
