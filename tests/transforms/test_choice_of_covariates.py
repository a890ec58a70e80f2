"""Which covariates a fit keeps, and with which slope, when points and regions are held out."""

import numpy as np
import pytest
import scipy
import xarray as xr

import xmstou as xm
from xmstou import _folds
from xmstou.transforms.drift import SpatialRegression

pytestmark = pytest.mark.filterwarnings("ignore:The fit is poor")

GRID = {"y": np.arange(20.0), "x": np.arange(40.0)}
SPEED = {"units": "m/s"}


def smooth(seed, width):
    noise = np.random.default_rng(seed).normal(size=(20, 40))
    values = scipy.ndimage.gaussian_filter(noise, width, mode="wrap")
    return xr.DataArray((values - values.mean()) / values.std(), GRID)


def halves(field):
    points = field.stack(station=["y", "x"]).reset_index("station").assign_attrs(SPEED)
    return points[points["x"] < 18], points[points["x"] >= 18]


def merged(swath, rest, product, **options):
    given = {"covariates": {"product": product}}
    fit = swath.mstou.fit(**given, **options)
    return fit, swath.mstou.krige(fit, onto=rest, **given)["estimate"]


@pytest.fixture(scope="module")
def product():
    return (2 * smooth(1, 6) + 0.2 * smooth(1, 6)["x"] - 4).assign_attrs(units="m s-1")


@pytest.fixture(scope="module")
def details():
    return smooth(2, 1.5) + 0.3 * smooth(3, 0)


def test_an_offset_is_the_same_as_kriging_the_differences(product, details, tmp_path):
    options = {"marginal": "normal", "moments": "vecchia", "nugget": True}
    swath, rest = halves(product + details)
    fit, estimate = merged(swath, rest, product, mean=["offset(product)"], **options)
    differences, _ = halves(details)
    by_hand = differences.mstou.krige(differences.mstou.fit(**options), onto=rest)["estimate"]
    np.testing.assert_allclose(estimate, by_hand + halves(product)[1], atol=1e-3)

    np.testing.assert_allclose(fit.coefficients["offset(product)"], [1, 0])

    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xm.open_fit(tmp_path / "fit.nc")
    in_km = {"product": (3.6 * product).assign_attrs(units="km/h")}
    again = swath.mstou.krige(stored, onto=rest, covariates=in_km)["estimate"]
    np.testing.assert_allclose(again, estimate, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The covariate 'product' was fitted from")
@pytest.mark.parametrize(("slope", "term"), [(1, "offset(product)"), (-2, "product")])
def test_a_coarse_product_serves_beyond_the_swath(product, details, slope, term):
    swath, rest = halves(slope * product + details)
    fit, estimate = merged(swath, rest, product, auto=True)
    assert list(fit._record.options.mean) == [term]
    inside, outside = halves(product)
    line = [1, 0] if slope == 1 else np.polyfit(inside, swath, 1)
    by_hand = np.polyval(line, outside.values)
    assert np.mean((estimate - rest) ** 2) < 1.2**2 * np.mean((by_hand - rest) ** 2)


def test_an_offset_that_cannot_be_added_is_refused(product, details):
    swath, rest = halves(product + details)
    with pytest.raises(ValueError, match="is in 'km/h', and the data are in 'm/s'"):
        merged(swath, rest, product.assign_attrs(units="km/h"), mean=["offset(product)"])
    with pytest.raises(ValueError, match="logarithms or normal scores"):
        merged(np.exp(swath), rest, product, mean=["offset(product)"], marginal="empirical")


def test_a_covariate_that_does_harm_is_dropped_with_a_warning():
    # It follows the broad pattern a little, so its slope puts its noise into a smooth map.
    field = smooth(4, 3)
    swath, _ = halves(field)
    with pytest.warns(xm.XmstouWarning, match="'noisy' is not used: held-out places lose"):
        fit = swath.mstou.fit(auto=True, covariates={"noisy": 0.2 * field + smooth(5, 0)})
    assert not fit._record.options.mean


@pytest.mark.parametrize("scale", [np.positive, np.exp])
def test_a_copy_of_the_data_is_dropped_or_refused(details, scale):
    swath, _ = halves(scale(details))
    covariates = {"copy": 3.6 * swath.drop_attrs()}
    with pytest.warns(xm.XmstouWarning, match="'copy' is not used: a copy of the data"):
        fit = swath.mstou.fit(auto=True, covariates=covariates)
    assert not fit._record.options.mean
    with pytest.raises(ValueError, match="no covariate that is a copy of the data"):
        swath.mstou.fit(covariates=covariates, marginal="normal")


def test_codes_of_classes_get_a_warning_even_between_the_cells(details):
    codes = (10 * np.digitize(smooth(6, 4), [-0.7, 0, 0.7])).astype("uint8")
    stations = halves(details)[0][::2]
    stations = stations.assign_coords(x=stations["x"] + 0.3)
    with pytest.warns(xm.XmstouWarning) as caught:
        stations.mstou.fit(auto=True, covariates={"soil": xr.DataArray(codes, GRID)})
    assert any("codes of classes" in str(each.message) for each in caught)


def test_the_slope_of_a_coarse_drift_is_not_flattened():
    """The drift lacks the field's fine part. Its generalised slope is 0.83."""
    frames = [[smooth(3 * n + k, width) for k, width in enumerate((8, 1.5, 2))] for n in range(12)]
    broad, fine, error = np.moveaxis(np.array(frames).reshape(12, 3, -1), 1, 0)
    variables = np.array([3 * broad + fine, 3 * broad + 0.3 * error])
    positions = np.indices((20, 40)).reshape(2, -1).T.astype(float)
    (slope,), _ = SpatialRegression(variables, positions).slopes()
    ordinary, _ = np.polyfit(variables[1].ravel(), variables[0].ravel(), 1)
    assert slope == pytest.approx(ordinary)


def test_regions_are_compact_and_hold_each_point_once():
    points = np.random.default_rng(0).uniform(0, [4, 2], (800, 2))
    folds = _folds.regions(points, 8)
    assert (sum(fold.held_out for fold in folds) == 1).all()
    assert all(np.ptp(points[fold.held_out], axis=0).prod() < 1.3 for fold in folds)
    assert [len(_folds.regions(points[:count], 8)) for count in (1, 3)] == [0, 3]
