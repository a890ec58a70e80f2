"""Few values and short records get a usable fit and one warning."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm


def small_and_held_out(kind, seed):
    """Some 20 values of a field with an exponential covariance, and others between them."""
    rng = np.random.default_rng(seed)
    steps = np.arange(40.0 if kind == "series" else 8.0)
    places = {
        "map": rng.uniform(0, 15, (80, 2)),
        "grid": np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2),
        "series": steps[:, None],
    }[kind]
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    values = np.linalg.cholesky(np.exp(-distances / 6)) @ rng.normal(size=len(places))
    if kind == "map":
        x, y = places.T
        field = xr.DataArray(values, {"x": ("station", x), "y": ("station", y)}, "station")
        return field[:20], field[20:]
    if kind == "grid":
        field = xr.DataArray(values.reshape(8, 8), {"y": steps, "x": steps})
        return field[::2, ::2], field[1:-1:2, 1:-1:2]
    field = xr.DataArray(values, {"time": steps})
    return field[::2], field[1:-1:2]


@pytest.mark.monte_carlo
@pytest.mark.parametrize("kind", ["map", "grid", "series"])
def test_few_values_get_one_warning_and_intervals_that_are_about_right(kind):
    covered = []
    for seed in range(8):
        data, truth = small_and_held_out(kind, seed)
        with pytest.warns(xm.XmstouWarning, match=f"few: {data.size} values") as warnings:
            fit = data.mstou.fit(auto=True)
        assert len(warnings) == 1
        assert not {"angle", "alpha_2", "nugget"} & set(fit.params.index)
        kriged = data.mstou.krige(fit, onto=truth)
        covered.append(float((abs(kriged["estimate"] - truth) < 1.645 * kriged["error"]).mean()))
    # One field's coverage scatters by about 0.1, so this is three standard errors of the mean.
    assert np.mean(covered) == pytest.approx(0.9, abs=0.1)


@pytest.mark.parametrize(("scans", "seed"), [(4, 0), (6, 1), (6, 2)])
def test_a_nowcast_from_a_few_scans_of_smooth_rain_keeps_its_amounts(scans, seed):
    shocks = np.random.default_rng(seed).normal(size=(scans, 40, 60))
    steps = np.arange(scans)
    persistent = np.linalg.cholesky(0.97 ** abs(steps[:, None] - steps))
    smooth = scipy.ndimage.gaussian_filter(np.tensordot(persistent, shocks, 1), (0, 3, 3))
    drifting = np.array([np.roll(frame, 2 * step, axis=1) for step, frame in enumerate(smooth)])
    rain = (3 * np.maximum(drifting[..., 15:55] / smooth.std() - 0.3, 0)) ** 1.5
    past = xr.DataArray(rain, {"time": 5.0 * steps, "y": np.arange(40.0), "x": np.arange(40.0)})

    with pytest.warns(xm.XmstouWarning) as warnings:
        fit = past.mstou.fit(auto=True, footprint=True)
    assert f"record is short: {scans} times" in "".join(str(each.message) for each in warnings)
    future = past.mstou.forecast(fit, steps=3, members=6, seed=1)
    assert future.mean() < 2 * past.mean()
    assert future.max() < 3 * past.max()
