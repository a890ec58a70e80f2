"""Predictions from values with stated errors, against dense linear algebra."""

import numpy as np
import pytest
import xarray as xr

from tests import cases
from tests.prediction import dense
from tests.prediction.test_kriging import CASES, with_gaps


def errors_for(data, seed=1):
    """Errors from 0 to 2, of which a fifth are 0. They are NaN where the data are."""
    draws = np.random.default_rng(seed).uniform(-0.5, 2, data.shape)
    return data.copy(data=draws.clip(0)).where(data.notnull())


def assert_is_dense(prediction, model, data, targets, errors):
    mean, covariance = dense.conditional(model, data, targets, errors)
    np.testing.assert_allclose(prediction["estimate"], mean, atol=1e-6)
    variances = prediction["error"].values.ravel() ** 2
    np.testing.assert_allclose(variances, np.diag(covariance), atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_known_errors_give_dense_kriging(name):
    model, data = CASES[name][0], with_gaps(CASES[name][1])
    errors = errors_for(data)
    prediction = data.mstou.krige(model, observation_error=errors, neighbours=data.size)
    assert_is_dense(prediction, model, data, data, errors)
    assert prediction["estimate"].where(errors == 0).equals(data.where(errors == 0))
    assert ((prediction["error"] == 0) == (errors == 0)).all()


@pytest.mark.parametrize("along", [None, "time", "x"])
def test_errors_broadcast_and_serve_other_targets(along):
    model, data = CASES["uneven"][0], with_gaps(CASES["uneven"][1])
    errors = 0.7 if along is None else 0.1 + data[along]
    onto = cases.stations(3, 5, 2, 0.8, 1)
    prediction = data.mstou.krige(model, onto=onto, observation_error=errors, neighbours=data.size)
    assert_is_dense(prediction, model, data, onto, errors)


@pytest.mark.parametrize("varies", [False, True])
def test_chunks_and_shared_systems_change_nothing(varies):
    model, data = cases.model(1), with_gaps(cases.grid(40, 30), share=0.02)
    errors = errors_for(data) if varies else xr.full_like(data, 0.5)
    # Errors that differ in their last digits keep the systems apart.
    apart = errors * (1 + 1e-12 * errors_for(data, 2))
    whole = data.mstou.krige(model, observation_error=apart, neighbours=12)
    lazy = data.chunk(time=15, x=20).mstou.krige(
        model, observation_error=errors.chunk(time=7), neighbours=12
    )
    assert lazy["estimate"].chunks
    xr.testing.assert_allclose(lazy, whole, atol=1e-9)


def test_sensors_at_one_place_are_weighed_by_their_errors():
    model = cases.model(2)
    data = with_gaps(cases.stations(4, 5, side=3))
    (station,) = data["x"].dims
    data = with_gaps(data.isel({station: [0, 1, 2, 3, 0, 0]}).drop_vars(station, errors="ignore"))
    errors = errors_for(data) + xr.DataArray([0, 0, 0, 0, 0.1, 0.2], dims=station)
    prediction = data.mstou.krige(model, observation_error=errors, neighbours=data.size)
    assert_is_dense(prediction, model, data, data, errors)


def test_replicates_share_their_errors_or_are_refused():
    model, data = cases.model(1), with_gaps(cases.grid(6, 5).expand_dims(run=2))
    errors = 0.5 + data["x"]
    both = data.chunk(run=1).mstou.krige(model, observation_error=errors.chunk())
    assert_is_dense(both.isel(run=1), model, data[1], data[1], errors)
    with pytest.raises(ValueError, match="predict each on its own"):
        data.mstou.krige(model, observation_error=errors_for(data))
    with pytest.raises(TypeError, match="one variable"):
        data.mstou.krige(model, observation_error={"a": 1.0})
