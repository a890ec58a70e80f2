"""Each verb reads the labels of each of its arguments once."""

import warnings

import numpy as np
import pytest

import xmstou as xm
from tests import cases
from xmstou.coordinates.cf.labels import Labels

MODEL = cases.gaussian_model(2, waves=2**10)
MAP = xm.grid(x=np.arange(4.0), y=np.arange(3.0))
EARLY = cases.grid(2, 3, 3)

# Each call, and the number of its labelled arguments.
CALLS = {
    "fit": (lambda data, fit: data.mstou.fit(mean=["place"], marginal="empirical"), 1),
    "simulate": (lambda data, fit: data.mstou.simulate(fit, seed=1), 1),
    "conditional": (lambda data, fit: EARLY.mstou.simulate(fit, given=data, seed=1), 2),
    "conditional map": (lambda data, fit: MAP.mstou.simulate(fit, given=data, seed=1), 2),
    "catalogue": (lambda data, fit: data[:3].mstou.catalogue(cases.model(2), seed=1), 1),
    "krige": (lambda data, fit: data.mstou.krige(fit), 1),
    "krige onto": (lambda data, fit: data.mstou.krige(fit, onto=MAP, neighbours=4), 2),
    "forecast": (lambda data, fit: data.mstou.forecast(fit, members=2, seed=1), 1),
    "cross_validate": (lambda data, fit: data.mstou.cross_validate(fit, neighbours=4), 1),
    "mask": (lambda data, fit: data.mstou.cross_validate(fit, leave_out=data > 2), 1),
    "anomalies": (lambda data, fit: fit.anomalies(data), 1),
    "temporal_variogram": (lambda data, fit: data.mstou.temporal_variogram(), 1),
    "spatial_variogram": (lambda data, fit: data.mstou.spatial_variogram(), 1),
    "spacetime_variogram": (lambda data, fit: data.mstou.spacetime_variogram(), 1),
    "autocorrelation": (lambda data, fit: data.mstou.autocorrelation(), 1),
}


@pytest.fixture(scope="module")
def rain_and_fit():
    rain = cases.grid(300, 16, 16).mstou.simulate(MODEL, seed=1).clip(min=-1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return rain, rain.mstou.fit(mean=["place"], marginal="empirical")


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize("name", CALLS)
def test_labels_are_read_once_for_each_argument(name, rain_and_fit, monkeypatch):
    call, arguments = CALLS[name]
    read = []
    from_array = Labels.from_array
    monkeypatch.setattr(Labels, "from_array", lambda data: read.append(data) or from_array(data))
    call(*rain_and_fit)
    assert len(read) == arguments
