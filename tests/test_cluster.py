"""Worker processes give what threads give, from a cold kernel cache, and when one dies."""

import os
import signal

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmstou as xm
from tests import cases

distributed = pytest.importorskip("distributed")

MODEL = cases.model(2, 5, beta=3, nugget=0.1)
TEMPLATE = cases.grid(60, 40, 30, chunks={"time": 20, "x": 25})


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    env = {"NUMBA_CACHE_DIR": str(tmp_path_factory.mktemp("cold"))}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, env=env, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.monte_carlo
def test_fields_variograms_fits_and_intervals_agree(client, keep_chunks):
    def everything():
        field = TEMPLATE.mstou.simulate(MODEL, seed=1)
        names = (
            "temporal_variogram",
            "spatial_variogram",
            "spacetime_variogram",
            "autocorrelation",
        )
        fit = field.mstou.fit(nugget=True)
        variograms = [getattr(xm, name)(field).compute() for name in names]
        return field.compute(), variograms, fit.params, fit.conf_int(0.5, replicates=4)

    with dask.config.set(scheduler=client):
        remote = everything()
    local = everything()
    assert remote[0].identical(local[0])
    for first, second in zip(remote[1], local[1], strict=True):
        # The autocorrelation's variance is Dask's, whose order of summing is not fixed.
        xr.testing.assert_allclose(first, second, rtol=1e-12, atol=1e-14)
    pd.testing.assert_series_equal(remote[2], local[2], check_exact=True)
    pd.testing.assert_frame_equal(remote[3], local[3], check_exact=True)


def test_a_python_function_and_given_jumps_reach_the_workers(client):
    model = cases.model(2, ambit=xm.Ambit(lambda age: np.minimum(age, 2)))
    painted = TEMPLATE.mstou.simulate(model, catalogue=TEMPLATE.mstou.catalogue(model, seed=1))
    assert painted.compute(scheduler=client).equals(
        TEMPLATE.compute().mstou.simulate(model, seed=1)
    )


def test_a_killed_worker_changes_nothing(client):
    field = cases.grid(600, 60, 60, chunks={"time": 5}).mstou.simulate(MODEL, seed=1)
    process = next(iter(client.run(os.getpid).values()))
    tiles = client.compute(list(field.data.to_delayed().ravel()))
    client.gather(tiles[:10])
    os.kill(process, signal.SIGTERM)
    np.testing.assert_array_equal(np.concatenate(client.gather(tiles)), field.values)
    assert process not in client.run(os.getpid).values()
