"""With `stable_seed`, nearly equal models give nearly the same field, at any time and place."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xmstou as xm
from xmstou.simulation import layers
from xmstou.simulation.waves import spectrum

BASES = {
    "waves": xm.GaussianBasis(0, 1, waves=2**14),
    "jumps": xm.CompoundPoisson(0.3, scipy.stats.norm()),
}
by_basis = pytest.mark.parametrize("basis", BASES.values(), ids=BASES)


def cone(basis, factor=1.0):
    """A turned and drifting cone, each of whose parameters is changed by the factor."""
    return xm.MSTOU(
        2,
        xm.GammaRate(7.3 * factor, 6.1 / factor),
        xm.Cone({"x": 1.7 * factor, "y": 0.8 / factor}, angle=25 * factor),
        basis,
        advection={"x": 0.9 * factor, "y": -0.4 * factor},
        stable_seed=True,
    )


def with_everything(basis, factor):
    slow = xm.MSTOU(2, xm.FixedRate(0.6 * factor), xm.Cone(0.7 * factor), basis, stable_seed=True)
    return dataclasses.replace(
        cone(basis, factor) + slow,
        nugget=2 * factor,
        site_noise=xm.SiteNoise(2 * factor, 0.3 * factor),
        footprint=xm.Footprint(space=0.7 * factor, time=0.6 * factor),
    )


def far_away(frames=40, cells=16):
    line = np.arange(float(cells))
    return xm.grid(time=5e5 + np.arange(frames), y=5.2e6 + line, x=4.3e5 + line)


def mean_square_apart(first, second):
    return float((first - second).var() / first.var())


@by_basis
def test_rounding_errors_in_a_model_leave_its_field_far_from_the_origin(basis):
    models = [with_everything(basis, factor) for factor in (1.0, 1 + 1e-7)]
    fields = [far_away().mstou.simulate(model, seed=1) for model in models]
    assert mean_square_apart(*fields) < 0.02**2


def test_a_small_change_replaces_its_share_of_the_waves():
    def field(factor):
        rate, speed = xm.FixedRate(0.9 * factor), xm.Cone(1.3 * factor)
        model = xm.MSTOU(2, rate, speed, BASES["waves"], stable_seed=True)
        return far_away().mstou.simulate(model, seed=1)

    # Each crossing of a step replaces a wave. A logarithm changes by 1 in 4 steps of the rate,
    # and in 4 to 16 steps of the speed, or 4.9 on average over the variance.
    assert float(xr.corr(field(1.0), field(1.01))) == pytest.approx(1 - 0.01 * 8.9, abs=0.04)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_rounding_changes_the_variogram_by_about_a_percent_at_most(ndim):
    def variogram(stable_seed):
        basis = xm.GaussianBasis(0, 1, waves=2**17)
        model = xm.MSTOU(ndim, xm.FixedRate(1.0), xm.Cone(1.3), basis, stable_seed=stable_seed)
        waves = spectrum.draw(tuple(layers.of_model(model).waves), np.uint64(1))
        in_time_in_space_and_on_the_edge = np.array([[1, 0], [0, 1.3], [1, 1.3]])
        lags = np.kron([[0.1], [0.3], [1], [3]], in_time_in_space_and_on_the_edge)
        return (1 - np.cos(2 * np.pi * lags @ waves.frequencies[:2])) @ waves.amplitudes**2

    np.testing.assert_allclose(variogram(True), variogram(False), rtol=0.015)


def test_noise_on_the_globe_does_not_depend_on_the_speed():
    globe = xm.grid(time=np.arange(9.0), lat=np.arange(-60.0, 61, 20), lon=np.arange(0.0, 360, 40))
    faint = xm.GaussianBasis(0, 1e-20, waves=64)
    models = [
        xm.MSTOU(3, xm.FixedRate(1.0), xm.Cone(c), faint, nugget=1.0, stable_seed=True)
        for c in (300.0, 400.0)
    ]
    assert mean_square_apart(*(globe.mstou.simulate(model, seed=1) for model in models)) < 1e-9


@by_basis
def test_the_rounding_keeps_the_covariance(basis):
    model = cone(basis)
    fields = far_away(30, 30).mstou.simulate(model, seed=2, members=24)
    for time, y, x in [(0, 0, 1), (0, 1, 0), (0, 1, 1), (0, 1, -1), (1, 0, 2), (1, 0, -2)]:
        changes = fields.shift(time=time, y=y, x=x) - fields
        by_member = (changes**2 / 2).mean(["time", "y", "x"])
        expected = model.variogram({"x": x, "y": y}, time)
        assert abs(by_member.mean() - expected) < 4 * scipy.stats.sem(by_member)


@by_basis
def test_a_stable_seed_names_one_field_and_is_stored(basis):
    grid = far_away(12, 8)
    field = grid.mstou.simulate(with_everything(basis, 1.0), seed=3)
    assert field.attrs["mstou_model_format"] == 4
    part = {"time": slice(3, 9), "x": slice(2, None)}
    again = grid[part].chunk(y=3).mstou.simulate(xm.MSTOU.from_attrs(field.attrs), seed=3)
    np.testing.assert_allclose(again, field[part], atol=2e-3 * float(field.std()))


def test_each_term_of_a_sum_keeps_its_own_way_of_drawing():
    stable = cone(BASES["waves"])
    plain = dataclasses.replace(stable, stable_seed=False)
    assert "stable_seed" not in plain.to_attrs()["mstou_model"]
    assert (stable + plain).components == (stable, plain)
    assert (plain + stable).components == (plain, stable)
    with pytest.raises(TypeError, match="stable_seed"):
        dataclasses.replace(stable, stable_seed="yes")


@pytest.mark.parametrize("marginal", ["none", "empirical"])
def test_fits_of_the_same_stations_in_two_orders_give_the_same_members(marginal):
    x, y = np.random.default_rng(0).uniform(0, 40, (2, 12))
    coords = {"x": ("station", 5e5 + x), "y": ("station", 6e6 + y), "time": 2e4 + np.arange(400)}
    stations = xr.DataArray(np.zeros((400, 12)), coords, ("time", "station"))
    truth = xm.MSTOU(2, xm.FixedRate(0.5), xm.Cone(10.0), BASES["waves"], nugget=200.0)
    data = stations.mstou.simulate(truth, seed=1)
    shuffled = data[:, np.random.default_rng(1).permutation(12)]
    fits = [each.mstou.fit(marginal=marginal, nugget=True) for each in (data, shuffled)]
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-5)
    for given in (None, data[:, :3]):
        fields = [stations.mstou.simulate(fit, given=given, seed=2) for fit in fits]
        assert mean_square_apart(*fields) < 0.02**2
