"""The kernels against a plain sum over the same jumps."""

import numpy as np
import pytest
import scipy

import xmstou as xm
from tests import cases, reference

TOL = 1e-10  # so that no jump ends while it still matters


def assert_same(field, expected):
    np.testing.assert_allclose(field.values.reshape(expected.shape), expected, rtol=1e-7, atol=1e-7)


def ball(radius):
    return lambda offsets, age: np.linalg.norm(offsets, axis=-1) <= radius(age)


def check(template, model, inside, names, places=None, **options):
    field = template.mstou.simulate(model, seed=3, tol=TOL)
    jumps = template.mstou.catalogue(model, seed=3, tol=TOL)
    places = reference.points_of(template[0], names) if places is None else places
    assert field.std() > 0
    assert_same(
        field,
        reference.shot_noise(template["time"].values, places, jumps, names, inside, **options),
    )
    assert template.mstou.simulate(model, catalogue=jumps).equals(field)


@pytest.mark.parametrize("shape", [(9, 14), (5, 6, 5), (3, 4, 3, 3)])
def test_matches_algorithm_1(shape):
    names = ["x", "y", "z"][: len(shape) - 1]
    template = cases.grid(*shape)
    model = cases.model(len(names), c=0.8, intensity=0.3)
    jumps = template.mstou.catalogue(model, seed=1, padding=3.0)
    expected = reference.algorithm_1(
        template["time"].values,
        reference.points_of(template[0], names),
        jumps["time"].values,
        np.column_stack([jumps[name] for name in names]),
        jumps["rate"].values,
        jumps["amplitude"].values,
        0.8,
    )
    assert expected.std() > 0
    assert_same(template.mstou.simulate(model, catalogue=jumps), expected)


@pytest.mark.parametrize("shape", [(6, 30), (4, 9, 21), (2, 4, 5, 18), (2, 5, 18, 2)])
@pytest.mark.parametrize("even", [True, False])
def test_any_spacing_and_order(shape, even):
    template = cases.grid(*shape)
    rng = np.random.default_rng(0)
    if not even:
        template = template.assign_coords(
            {d: rng.uniform(-2, 5, n) for d, n in template.sizes.items()}
        )
    model = cases.model(len(shape) - 1, alpha=len(shape) + 1.5, intensity=0.3)
    check(template, model, ball(lambda age: age), list(template.dims[1:]))


@pytest.mark.parametrize(
    "ambit",
    [xm.PowerAmbit(1.5, 0.5), xm.Ambit(lambda age: np.minimum(0.4 + age, 2))],
    ids=["power", "g"],
)
def test_other_ambit_sets(ambit):
    radius = getattr(ambit, "g", lambda age: 1.5 * age**0.5)
    check(cases.grid(5, 8, 7), cases.model(2, ambit=ambit), ball(radius), ["x", "y"])


@pytest.mark.parametrize("shape", [(5, 12, 10), (3, 6, 5, 17)])
def test_turned_and_drifting_cone(shape):
    def inside(offsets, age):
        x = offsets[..., 0] - 2.5 * age
        y = offsets[..., 1] + 0.3 * age
        sin = np.sin(np.radians(35))
        cos = np.cos(np.radians(35))
        height = (offsets[..., 2:] ** 2).sum(axis=-1)
        return ((cos * x + sin * y) / 2) ** 2 + ((cos * y - sin * x) / 0.5) ** 2 + height <= age**2

    names = ["x", "y", "z"][: len(shape) - 1]
    ambit = xm.Cone(dict(zip(names, (2, 0.5, 1), strict=False)), angle=35)
    model = cases.model(len(names), ambit=ambit, advection={"x": 2.5, "y": -0.3}, intensity=0.1)
    check(cases.grid(*shape), model, inside, names)


def test_car_field():
    model = xm.CAR(1, [3, 2], xm.Cone(1), xm.CompoundPoisson(1, scipy.stats.gamma(3)))
    check(
        cases.grid(9, 12),
        model,
        ball(lambda age: age),
        ["x"],
        decay=lambda _, age: np.exp(-age) - np.exp(-2 * age),
    )


@pytest.mark.parametrize("kind", ["globe", "levels", "mesh"])
def test_on_the_earth(kind):
    speeds = {"lon": 3000.0, "lat": 1500.0} | ({"z": 2.0} if kind == "levels" else {})
    levels = {"z": [0.0, 1.0, 3.0]} if kind == "levels" else {}
    template = xm.grid(
        time=[0, 0.4], lon=np.arange(-180, 180, 30), lat=np.arange(90, -91, -20), **levels
    )
    template = cases.mesh(2, 9, 11, step=4) if kind == "mesh" else template
    places = reference.on_sphere(*reference.points_of(template[0], ["lon", "lat"]).T)
    if levels:
        places = np.column_stack([places, reference.points_of(template[0], ["z"])])
    scales = [3000, 3000, 1500, 2][: places.shape[1]]
    names = ["x", "y", "z", "level"][: places.shape[1]]

    def inside(offsets, age):
        return np.linalg.norm(offsets / scales, axis=-1) <= age

    check(template, cases.globe_model(speeds, 0.02), inside, names, places)


def test_the_catalogue_misses_no_jump_and_holds_no_idle_one():
    template = cases.grid(6, 5, 4, step=2.0)
    model = cases.model(2, rate=xm.DiscreteRates([2, 9], [0.3, 0.7]))
    box = template.mstou.catalogue(model, seed=1, padding=6.0)
    lifetime = np.ceil(50 * scipy.special.gammainccinv(3, 1e-3**2)) / 100

    def inside(offsets, age):
        return (np.linalg.norm(offsets, axis=-1) <= age) & (age * box["rate"].values <= lifetime)

    offsets = reference.points_of(template[0], "xy")[:, None] - np.column_stack(
        [box["x"], box["y"]]
    )
    reaches = np.any(
        [inside(offsets, t - box["time"].values) for t in template["time"].values], axis=(0, 1)
    )
    np.testing.assert_array_equal(
        template.mstou.catalogue(model, seed=1)["time"], box["time"][reaches]
    )


def test_footprint_is_a_gaussian_filter_of_a_larger_field():
    larger = cases.grid(30, 32, 34).mstou.simulate(cases.model(2), seed=1)
    expected = scipy.ndimage.gaussian_filter(larger.values, (0.7, 1.5, 1.5))[8:-8, 8:-8, 8:-8]
    smooth = cases.model(2, footprint=xm.Footprint(space=1.5, time=0.7))
    assert_same(larger[8:-8, 8:-8, 8:-8].mstou.simulate(smooth, seed=1), expected)


def test_given_jumps_of_any_size_keep_their_precision():
    jumps = cases.grid(9, 9).mstou.catalogue(cases.model(), seed=1, padding=2)
    plain = cases.grid(9, 9).mstou.simulate(cases.model(), catalogue=jumps)
    for factor in (1e-30, 1e30):
        scaled = jumps.assign(amplitude=jumps["amplitude"] * factor)
        assert_same(
            cases.grid(9, 9).mstou.simulate(cases.model(), catalogue=scaled) / factor, plain.values
        )
