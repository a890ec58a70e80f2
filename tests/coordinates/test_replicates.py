"""Unlike things are not pooled in silence, and true replicates raise no alarm."""

import warnings

import numpy as np
import pytest
import xarray as xr

from tests import cases
from xmstou.coordinates import Observations, read, replicates

MODEL = cases.model(1, 5, beta=4)
RUNS = cases.grid(120, 24).mstou.simulate(MODEL, seed=1, members=3).rename(member="run")
RUNS = RUNS.assign_coords(run=list("abc")) / MODEL.variance**0.5
IS_LAST = RUNS["run"] == "c"
VERBS = {
    "fit": lambda data: data.mstou.fit(),
    "fit with a transform": lambda data: data.mstou.fit(mean=["place"], marginal="empirical"),
    "cross_validate": lambda data: data.mstou.cross_validate(MODEL, neighbours=4)["rmse"].compute(),
    "trend": lambda data: data.isel(x=0).mstou.trend(pool=True, axes={"x": None}).compute(),
    "hurst": lambda data: data.isel(x=0, drop=True).mstou.hurst(pool=True).compute(),
    "climacogram": lambda data: data.isel(x=0, drop=True).mstou.climacogram(pool=True).compute(),
}


def alarms(verb, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        verb(data)
    return [str(each.message) for each in caught if "pooled as replicates" in str(each.message)]


def screen(data):
    observations = Observations.from_array(data, read(data))
    replicates.warn_of_unlike(observations.values, observations.coordinates)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_that_pools_names_the_dimension_once(verb, is_lazy):
    runs = RUNS.chunk(run=1, time=60) if is_lazy else RUNS
    if verb in ("trend", "hurst", "climacogram"):  # each series keeps its own level
        assert not alarms(VERBS[verb], runs + 8 * IS_LAST)
        (message,) = alarms(VERBS[verb], runs * (1 + 7 * IS_LAST))
        assert "'run' differ in spread" in message
    else:
        (message,) = alarms(VERBS[verb], runs + 8 * IS_LAST)
        assert "'run' differ in level" in message
    assert not alarms(VERBS[verb], runs)


def test_a_spread_a_name_and_a_shared_climate():
    assert "differ in spread" in alarms(screen, (RUNS - RUNS.mean()) * (1 + 4 * IS_LAST))[0]
    assert "are variables" in alarms(screen, RUNS.to_dataset("run").to_dataarray())[0]
    climate = 5 * np.sin(RUNS["time"] / RUNS["time"].max() * 6) + 3 * np.cos(RUNS["x"] / 4)
    assert not alarms(screen, RUNS + climate)
    assert "differ in level" in alarms(screen, RUNS + climate + 5 * IS_LAST)[0]


def test_only_the_unlike_dimension_is_named():
    both = xr.concat([RUNS, 1000 + 50 * RUNS], "quantity")
    (message,) = alarms(screen, both.where((both["x"] > 3) | (both["quantity"] == 0)))
    assert "'quantity'" in message


def test_stations_without_positions_may_differ():
    series = (RUNS * (1 + 7 * IS_LAST)).isel(x=0, drop=True).rename(run="station")
    assert not alarms(lambda data: data.mstou.trend(pool=True), series)


@pytest.mark.parametrize("is_rain", [False, True])
def test_members_with_long_memory_raise_no_alarm(is_rain):
    model = cases.model(1, 2.2, beta=4)
    fields = cases.grid(40, 16).mstou.simulate(model, seed=2, members=60)
    if is_rain:
        fields = (fields - fields.quantile(0.8)).clip(0) ** 2
    for start in range(0, 60, 2):
        assert not alarms(screen, fields[start : start + 2])
