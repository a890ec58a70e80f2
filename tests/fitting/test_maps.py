"""One map of scattered points: its likelihood, its mean, its noise and its smoothness."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from tests import cases
from xmstou.fitting.estimators.map_likelihood import in_runs, last_points
from xmstou.kriging import ordering
from xmstou.kriging.mean import kriged_mean


def scattered(model, count, seed=0):
    """A map with the covariance of a model, drawn without the library's simulation."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, 10, (count, model.ndim))
    matrix = model.covariance(scipy.spatial.distance.cdist(points, points), 0)
    values = np.linalg.cholesky(matrix + 1e-9 * np.eye(count)) @ random.standard_normal(count)
    coords = {name: ("station", column) for name, column in zip("xyz", points.T, strict=False)}
    return xr.DataArray(values, coords, "station", name="depth")


def test_the_likelihood_has_the_errors_of_ordinary_kriging():
    random = np.random.default_rng(0)
    points = random.random((9, 2))
    values = random.standard_normal(9)
    distances = scipy.spatial.distance.cdist(points, points)
    system = np.pad(distances[:-1, :-1], (0, 1), constant_values=1.0)  # a linear variogram
    system[-1, -1] = 0
    towards = np.append(distances[:-1, -1], 1)
    weights = np.linalg.solve(system, towards)

    errors, variances = last_points(
        positions=in_runs(100 * distances[np.tril_indices(9, -1)][None]),
        table=np.arange(-1, 200) / 100,
        differences=in_runs((values - values[0])[None]),
        sizes=in_runs(np.array([9])),
    )
    assert errors[0] == pytest.approx(values[-1] - weights[:-1] @ values[:-1])
    assert variances[0] == pytest.approx(weights @ towards)


@pytest.mark.parametrize("count", [5, 700, 20_000])
def test_a_target_has_its_nearest_among_earlier_points(count):
    points = np.random.default_rng(0).random((count, 2))
    targets, neighbours = ordering.earlier_neighbours(points, 6)
    assert (neighbours < targets[:, None]).all()
    assert len(np.unique(targets)) == len(targets) <= 2500
    last_exact = min(count, 512) - 1
    nearest = np.linalg.norm(points[:last_exact] - points[last_exact], axis=1).argmin()
    assert neighbours[last_exact, 0] == nearest


def test_a_cluster_counts_as_one_point_in_the_mean():
    positions = np.r_[np.zeros(50), 1:10][:, None].astype(float)
    values = np.r_[np.full(50, 10.0), np.zeros(9)]
    mean, variance = kriged_mean(
        lambda a, b: (positions[a, 0] == positions[b, 0]) * 1.0, positions, values[None]
    )
    assert (mean, variance) == pytest.approx((1.0, 0.1), rel=1e-4)


@pytest.mark.monte_carlo
@pytest.mark.parametrize(
    ("changes", "is_noisy", "is_smooth"),
    [
        ({}, False, False),
        ({"nugget": 0.3}, True, False),
        ({"footprint": xm.Footprint(length=0.3)}, None, True),
        ({"nugget": 0.2, "ndim": 3}, True, False),
    ],
    ids=["plain", "noisy", "smooth", "solid"],
)
def test_an_automatic_fit_predicts_as_the_true_model_does(changes, is_noisy, is_smooth):
    model = cases.gaussian_model(c=3.0, **changes)
    data, truth = (scattered(model, 2000)[part] for part in np.split(np.arange(2000), [1200]))
    axes = {"z": "z"} if model.ndim == 3 else None
    fit = data.mstou.fit(auto=True, marginal="normal", axes=axes)
    if is_noisy is not None:
        assert (fit.model.nugget > 0.05 * fit.model.variance) == is_noisy
    assert (fit.params.get("footprint_length", 0) > 0.15) == is_smooth

    fitted, best = (data.mstou.krige(each, onto=truth, axes=axes) for each in (fit, model))
    errors = fitted["estimate"] - truth
    assert errors.std() < 1.05 * (best["estimate"] - truth).std()
    assert 0.92 <= (abs(errors) < 1.96 * fitted["error"]).mean() <= 0.98


@pytest.mark.monte_carlo
@pytest.mark.parametrize("seed", range(8, 12))
def test_a_smooth_map_without_noise_gets_its_footprint(seed):
    model = cases.gaussian_model(c=3.0, footprint=xm.Footprint(length=0.3))
    fit = scattered(model, 1200, seed).mstou.fit(auto=True, marginal="normal")
    assert fit.params["footprint_length"] == pytest.approx(0.3, rel=0.15)


def test_the_search_gives_a_stretched_map_its_ellipse():
    data = scattered(cases.gaussian_model(c=3.0, nugget=0.1), 1500)
    fit = data.assign_coords(x=4 * data["x"]).mstou.fit(auto=True, marginal="normal")
    lengths = fit.correlation_scales
    assert lengths["length_x"] / lengths["length_y"] == pytest.approx(4, rel=0.3)


def test_far_from_clustered_samples_the_map_has_the_mean_of_the_whole():
    model = cases.gaussian_model(c=0.5)
    field = scattered(model, 2500)
    spread = field[:100]
    peaks = spread.sortby(spread)[-15:]
    to_peak = np.hypot(*(field[name].values[:, None] - peaks[name].values for name in "xy"))
    data = field[(np.arange(2500) < 100) | (to_peak.min(axis=1) < 0.3)]
    fit = data.mstou.fit(auto=True, marginal="normal")
    far = xr.DataArray([0.0], {"x": ("station", [1e4]), "y": ("station", [1e4])}, "station")
    with pytest.warns(xm.XmstouWarning, match="only the model's mean"):
        estimate = data.mstou.krige(fit, onto=far)["estimate"].item()
    assert abs(estimate - field.mean()) < abs(data.mean() - field.mean()) / 2


def test_the_order_of_the_points_does_not_matter():
    data = scattered(cases.gaussian_model(c=3.0, nugget=0.2), 300)
    first, second = (each.mstou.fit(moments="vecchia", nugget=True) for each in (data, data[::-1]))
    assert first.params["nugget"] == pytest.approx(second.params["nugget"], rel=1e-3)


def test_a_fit_by_likelihood_is_saved_and_has_intervals(tmp_path):
    data = scattered(cases.gaussian_model(c=3.0, nugget=0.3), 300)
    fit = data.mstou.fit(moments="vecchia", nugget=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xm.open_fit(tmp_path / "fit.nc")
    assert opened.summary() == fit.summary()
    onto = cases.grid(1, 4, 4, step=5.0).squeeze(drop=True)
    xr.testing.assert_allclose(*(data.mstou.krige(each, onto=onto) for each in (fit, opened)))
    lower, upper = opened.conf_int(0.8, replicates=10, seed=0).loc["nugget"]
    assert lower < fit.params["nugget"] < upper
    # Ten normal draws span 3.1 deviations on average, and from 1.1 to 5.4 in 99 cases of 100.
    assert 1.1 < (upper - lower) / fit.standard_errors["nugget"] < 5.4


def test_the_likelihood_is_refused_for_series():
    with pytest.raises(ValueError, match="vecchia"):
        cases.stations(20, 20).mstou.simulate(cases.model(2), seed=0).mstou.fit(moments="vecchia")
