import numpy as np
import pytest
import scipy
import xarray as xr

from tests import cases
from tests.prediction import dense

MODEL = cases.gaussian_model(2, waves=2**12, beta=4.0, nugget=0.05, advection={"x": 1.0})


def with_clouds(field, seed=0):
    noise = np.random.default_rng(seed).standard_normal(field.shape)
    return field.where(scipy.ndimage.gaussian_filter(noise, 1.5) < 0)


@pytest.fixture(scope="module")
def rain():
    field = cases.grid(200, 24, 24).mstou.simulate(cases.gaussian_model(beta=5.0), seed=1)
    data = (np.maximum(field - 0.5, 0) ** 2).assign_attrs(units="mm")
    return data, data.mstou.fit(marginal="empirical")


@pytest.mark.monte_carlo
@pytest.mark.parametrize("source", [cases.stations(3, 7, side=2), cases.grid(3, 4, 3, step=1.0)])
def test_members_have_the_dense_mean_and_covariance(source):
    data, grid, count = source.mstou.simulate(MODEL, seed=1), cases.grid(3, 3, 3, step=0.7), 500
    drawn = grid.mstou.simulate(MODEL, given=data, members=count, seed=2).values.reshape(count, -1)
    mean, covariance = dense.conditional(MODEL, data, grid)
    variances = np.abs(np.diag(covariance))
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (abs(drawn.mean(0) - mean.values.ravel()) <= 4 * np.sqrt(variances / count) + 1e-9).all()
    assert (abs(np.cov(drawn.T) - covariance) <= 4.5 * errors + 1e-9).all()


def test_members_pass_through_the_data_alike_in_any_chunking(nothing_computes):
    data = with_clouds(cases.grid(12, 40, 20).mstou.simulate(MODEL, seed=1))
    whole = data.mstou.simulate(MODEL, given=data, members=2, seed=2)
    assert whole.where(data.notnull()).equals(data.broadcast_like(whole))
    assert whole.notnull().all()
    chunked = data.chunk(time=5, x=17)
    for grid, given in ((chunked, chunked), (chunked, data), (data, chunked)):
        with nothing_computes():
            lazy = grid.mstou.simulate(MODEL, given=given, members=2, seed=2)
        xr.testing.assert_allclose(lazy, whole, atol=0.01)


def test_filled_gaps_are_as_rough_as_the_field():
    field = cases.grid(20, 50, 50).mstou.simulate(MODEL, seed=1)
    data = with_clouds(field)
    filled = data.mstou.simulate(MODEL, given=data, seed=2)
    for dim in field.dims:
        edges = data.isnull().astype(int).diff(dim) != 0
        across_edges, true = (float(v.diff(dim).where(edges).var()) for v in (filled, field))
        assert across_edges == pytest.approx(true, rel=0.1)


def test_dry_values_are_kept_and_keep_their_surroundings_dry(rain):
    data, fit = rain[0][:120], rain[1]
    given = with_clouds(data)
    members = data.mstou.simulate(fit, given=given, members=12, seed=1)
    assert members.where(given.notnull()).equals(given.broadcast_like(members))
    assert members.min() == 0
    chance, wet = ((v > 0).where(given.isnull()) for v in (members, data))
    chance = chance.mean("member")
    for low, high in ((0, 0.15), (0.3, 0.7), (0.85, 1)):
        in_class = (low <= chance) & (chance <= high)
        assert float((chance - wet).where(in_class).mean()) == pytest.approx(0, abs=0.06)
    lazy = data.chunk(x=10).mstou.simulate(fit, given=given.chunk(time=37), members=2, seed=1)
    assert abs(lazy - members[:2]).mean() < 0.01 * data.std()


def test_kriged_rain_agrees_with_the_ensemble_and_is_never_negative(rain):
    given, fit = with_clouds(rain[0][:10]), rain[1]
    kriged = given.mstou.krige(fit, quantiles=[0.05, 0.95])
    members = given.mstou.simulate(fit, given=given, members=100, seed=1)
    assert kriged.min().to_dataarray().min() == 0
    assert abs(kriged["estimate"] - members.mean("member")).mean() < 0.2 * kriged["error"].mean()
    np.testing.assert_allclose(kriged["error"].mean(), members.std("member").mean(), 0.15)
    above = (members > kriged["quantiles"].sel(quantile=0.95)).where(given.isnull())
    assert above.mean() < 0.06


def test_one_dry_neighbour_gives_the_moments_of_the_truncated_field(rain):
    data, fit = rain
    dry = xr.zeros_like(data[:1, :1, :1])
    high = dry.mstou.krige(fit, onto=data[:1, :1, 1:2], quantiles=[0.99])["quantiles"]
    # The field is below its threshold at the neighbour, and regresses on it with the slope r.
    below = scipy.stats.truncnorm(-np.inf, scipy.stats.norm.ppf((data == 0).mean()))
    r = fit.model.correlation(0.5, 0)
    law = scipy.stats.norm(r * below.mean(), np.sqrt(1 - r**2 + r**2 * below.var()))
    expected = data.quantile(scipy.stats.norm.cdf(law.ppf(0.99)))
    assert high.item() == pytest.approx(expected.item(), rel=0.02)


def test_other_dimensions_are_refused():
    data = cases.grid(3, 3, 3).mstou.simulate(MODEL, seed=1, members=2)
    with pytest.raises(ValueError, match="given has the dimension 'member'"):
        data[0].mstou.simulate(MODEL, given=data)


def test_a_catalogue_is_refused_and_its_seed_serves():
    model, grid = cases.model(1), cases.grid(12, 8)
    jumps, field = grid.mstou.catalogue(model, seed=1), grid.mstou.simulate(model, seed=1)
    with pytest.raises(ValueError, match="pass the seed that drew it"):
        grid.mstou.simulate(model, given=field[::2], catalogue=jumps)
    drawn = grid.mstou.simulate(model, given=field[::2], seed=jumps.attrs["mstou_seed"])
    xr.testing.assert_allclose(drawn, field)
