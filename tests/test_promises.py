"""What users wrote or stored against a release must keep working."""

import inspect
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import intervals

DATA = Path(__file__).parent / "data"


def public_api():
    """One line for each public name, and for each argument with its position and default."""
    public = {name: getattr(xm, name) for name in xm.__all__}
    for module in (xm.plot, xm.tutorial):
        public |= {
            f"{module.__name__[7:]}.{name}": getattr(module, name) for name in module.__all__
        }
    for owner in (xm.MSTOU, xm.CAR, xm.Fit, xm.JointFit, xr.DataArray.mstou):
        members = inspect.getmembers(
            owner, lambda m: inspect.isroutine(m) or isinstance(m, property)
        )
        own = [(name, member) for name, member in members if not hasattr(Mapping, name)]
        public |= {f"{owner.__name__}.{name}": member for name, member in own if name[0] != "_"}
    for name, value in public.items():
        arguments = []
        if (
            callable(value)
            and value not in (xm.XmstouWarning, xm.Fit, xm.JointFit)
            and "Accessor" not in name
        ):
            signature = inspect.signature(value)
            bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
            arguments = [str(inspect.Signature(bare))]
        yield "".join([name, *arguments]), value


def test_public_names_and_signatures_are_pinned():
    assert [line for line, _ in public_api()] == (DATA / "public_api.txt").read_text().splitlines()


def test_every_public_name_is_documented():
    assert not [line for line, value in public_api() if not inspect.getdoc(value)]


@pytest.mark.parametrize("path", sorted(DATA.glob("stored/field_*.nc")), ids=lambda path: path.stem)
def test_a_stored_seed_still_names_its_field(path):
    stored = xr.load_dataarray(path)
    model = (xm.CAR if "car" in path.stem else xm.MSTOU).from_attrs(stored.attrs)
    again = stored.mstou.simulate(model, seed=int(stored.attrs["mstou_seed"]), members=None)
    np.testing.assert_allclose(again, stored, rtol=1e-7, atol=1e-7)


def test_a_stored_catalogue_still_paints_its_field():
    stored = xr.load_dataarray(DATA / "stored/field_line.nc").isel(member=0, drop=True)
    jumps = xr.load_dataset(DATA / "stored/catalogue_line.nc")
    painted = stored.mstou.simulate(xm.MSTOU.from_attrs(jumps.attrs), catalogue=jumps)
    np.testing.assert_allclose(painted, stored, rtol=1e-7)


def test_a_stored_catalogue_of_a_sum_still_paints_its_field():
    stored = xr.load_dataarray(DATA / "stored/field_sum.nc")
    jumps = xr.load_dataset(DATA / "stored/catalogue_sum.nc")
    painted = stored.mstou.simulate(xm.MSTOU.from_attrs(jumps.attrs), catalogue=jumps)
    np.testing.assert_allclose(painted, stored, rtol=1e-7, atol=1e-7)


def test_a_stored_fit_still_opens_whole():
    path = DATA / "stored/fit_format_1.nc"
    fit = xm.open_fit(path)
    plain = xr.load_dataset(path)
    assert fit.params.to_dict() == plain["estimate"].to_series().to_dict()
    lags = fit.variograms.where(fit.variograms["along"] == "time", drop=True)
    np.testing.assert_allclose(
        fit.model.variogram(0, lags["lag"].values), lags["fitted"], rtol=1e-3
    )
    assert "nugget" in fit.summary()
    intervals.assert_brief_bootstrap_suits_error(fit, "c")


def test_a_stored_fit_keeps_its_verdict():
    fit = xm.open_fit(DATA / "stored/fit_format_2.nc")
    facts = json.loads(xr.load_dataset(DATA / "stored/fit_format_2.nc").attrs["mstou_facts"])
    assert fit.memory(method="asymptotic") == "undecided"
    np.testing.assert_allclose(fit.hurst(method="asymptotic"), [0.91792789, 0.5, 1.0])
    assert f"to {facts['long_lags']['last_lag']:.0f} steps" in fit.summary()
    intervals.assert_brief_bootstrap_suits_error(fit, "c")


@pytest.mark.parametrize("path", sorted(DATA.glob("stored/waves_*.nc")), ids=lambda path: path.stem)
def test_a_stored_seed_still_names_its_waves(path):
    stored = xr.load_dataarray(path)
    model = (xm.CAR if "car" in path.stem else xm.MSTOU).from_attrs(stored.attrs)
    again = stored.mstou.simulate(
        model, seed=stored.attrs["mstou_seed"], tol=stored.attrs["mstou_tol"]
    )
    # A coarse `tol` is summed in single precision, which each processor's BLAS rounds differently.
    promised = max(stored.attrs["mstou_tol"], 1e-6)
    np.testing.assert_allclose(again, stored, atol=promised * model.variance**0.5)


@pytest.mark.parametrize("name", ["stations", "rain", "local_rain", "rivers", "sum", "map"])
def test_a_stored_fit_still_names_its_fields_and_predictions(name):
    fit = xm.open_fit(DATA / f"stored/fit_{name}.nc")
    stored = xr.load_dataset(DATA / f"stored/results_of_fit_{name}.nc")
    data = stored["data"]
    close = {"atol": 0.01 * float(stored["simulated"].std())}
    np.testing.assert_allclose(data.mstou.simulate(fit, seed=5), stored["simulated"], **close)
    np.testing.assert_allclose(data.mstou.krige(fit)["estimate"], stored["kriged"], **close)
    drawn = data.mstou.simulate(fit, given=data, seed=5)
    np.testing.assert_allclose(drawn, stored["conditional"], **close)
    assert "marginal" in fit.summary()


def test_sensors_share_their_noise_only_in_a_stored_field_of_stream_1():
    stored = xr.load_dataarray(DATA / "stored/field_sensors_stream_1.nc")
    model = xm.MSTOU.from_attrs(stored.attrs)
    np.testing.assert_array_equal(stored[:, 0], stored[:, -1])
    anew = stored.drop_attrs().mstou.simulate(model, seed=stored.attrs["mstou_seed"])
    assert anew.attrs["mstou_stream"] == 2
    assert (anew[:, 0] != anew[:, -1]).all()
    np.testing.assert_allclose(anew[:, :-1], stored[:, :-1], atol=1e-7)


def test_a_stored_fit_keeps_the_verdict_from_its_spectrum():
    stored = xr.load_dataset(DATA / "stored/results_of_fit_rivers.nc")
    fit = xm.open_fit(DATA / "stored/fit_rivers.nc")
    assert fit.memory() == stored.attrs["verdict"]
    np.testing.assert_allclose(fit.hurst(), stored.attrs["hurst"])


def test_a_stored_fit_still_merges_its_covariate():
    path = DATA / "stored/results_of_fit_merged.nc"
    gauges, radar = (xr.load_dataarray(path, group=name) for name in ("gauges", "radar"))
    fit = xm.open_fit(DATA / "stored/fit_merged.nc")
    kriged = gauges.mstou.krige(fit, onto=radar[:8:2], covariates={"radar": radar})
    xr.testing.assert_allclose(kriged, xr.load_dataset(path, group="kriged"), atol=1e-3)
