"""Every call finishes, with the same result, wherever it runs."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numpy as np
import pytest

import xmstou as xm
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

PATIENCE = 120  # seconds; only a hang takes that long
FORK = multiprocessing.get_context("fork")


def everything():
    """Each call is large enough to be shared between threads."""
    field = cases.grid(600, 600).mstou.simulate(cases.model(1, 4, beta=3), seed=1)
    fit = field.chunk(time=300).mstou.fit()
    return [
        float(field.sum()),
        float(field.mstou.spatial_variogram()[0]),
        fit.params["c"],
        fit.goodness_of_fit(replicates=2)["statistic"],
        fit.conf_int(0.3, replicates=2)["upper"]["c"],
    ]


@pytest.fixture(scope="module")
def right():
    dask.compute(dask.delayed(abs)(1), dask.delayed(abs)(2))  # starts Dask's shared pool
    return everything()


@pytest.mark.parametrize("scheduler", [None, "processes"])
def test_in_a_forked_pool(right, scheduler):
    with dask.config.set(scheduler=scheduler), FORK.Pool(1) as pool:
        assert pool.apply_async(everything).get(PATIENCE) == right


@pytest.mark.parametrize("setting", ["pool", "scheduler"])
def test_in_a_task_that_fills_the_users_pool(right, setting):
    pool = ThreadPoolExecutor(1)
    with dask.config.set({setting: pool}):
        assert pool.submit(everything).result(PATIENCE) == right


@pytest.mark.parametrize("settings", [{}, {"scheduler": "processes"}])
def test_under_a_users_pool_of_processes(right, settings):
    with ProcessPoolExecutor(1, FORK) as pool, dask.config.set(pool=pool, **settings):
        assert everything() == right


def test_in_the_only_thread_of_a_cluster_and_in_a_fork_of_its_client(right):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(distributed.Client(n_workers=1, **options))
        assert client.submit(everything).result(PATIENCE) == right
        assert stack.enter_context(FORK.Pool(1)).apply_async(everything).get(PATIENCE) == right


@pytest.mark.parametrize(
    ("template", "model"),
    [
        (cases.grid(30, 12, 9), cases.model(2, beta=3, footprint=xm.Footprint(0.4, 0.4))),
        (cases.mesh(30, 12, 9), cases.globe_model(300.0, 0.1, beta=3)),
    ],
)
@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
def test_empty_chunks(template, model, keep_chunks):
    chunks = dict(zip(template.dims, [(0, 10, 0, 20), (5, 7, 0), (4, 0, 5)], strict=True))
    whole, tiled = (t.mstou.simulate(model, seed=1) for t in (template, template.chunk(chunks)))
    assert tiled.equals(whole)
    for call in (
        xm.autocorrelation,
        lambda data: xm.spacetime_variogram(data, steps=[1]),
        lambda data: xm.temporal_variogram(data[::-1].drop_isel(time=4)),
        lambda data: xm.fit(data).params,
        lambda data: xm.fit(data, moments="raw").variograms["empirical"],
    ):
        np.testing.assert_allclose(call(whole.chunk(chunks)), call(whole), rtol=1e-4)
