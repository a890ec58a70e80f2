"""Sums on every geometry, and their catalogues."""

import dataclasses

import dask
import numpy as np
import pytest
import xarray as xr

import xmstou as xm
from tests import cases, reference
from tests.simulation.test_waves import implied_error

GLOBE = xm.grid(time=np.arange(6) / 2, lon=np.arange(0, 360, 30.0), lat=np.linspace(-90, 90, 7))
ON_PLANE = {
    "jumps": cases.model(2, ambit=xm.Cone({"x": 2, "y": 1}, angle=30), advection={"y": 1}),
    "other jumps": cases.model(2, rate=xm.FixedRate(2.0), c=0.5, intensity=5),
    "waves": cases.gaussian_model(2, waves=2**10, c=3.0, advection={"x": -1}),
}
ON_SPHERE = {
    "jumps": cases.globe_model({"lon": 5000.0, "lat": 3000.0}, 0.05),
    "other jumps": cases.globe_model(4000.0, 0.2, rate=xm.FixedRate(2.0)),
    "waves": cases.gaussian_model(3, waves=2**10, c=2000.0, space_unit="km"),
}
GEOMETRIES = {
    "plane": (cases.grid(9, 12, 10), ON_PLANE),
    "stations": (cases.stations(12, 15), ON_PLANE),
    "globe": (GLOBE, ON_SPHERE),
    "mesh": (cases.mesh(6, 7, 8), ON_SPHERE),
}
PAIRS = [("jumps", "other jumps"), ("other jumps", "waves"), ("waves", "jumps"), ("waves", "waves")]
over_geometries = pytest.mark.parametrize(
    ("template", "terms"), GEOMETRIES.values(), ids=GEOMETRIES
)


def silenced(model):
    """Return a model of the same sort, whose field is zero to all intents."""
    if model.basis.waves:
        basis = dataclasses.replace(model.basis, variance=model.basis.variance * 1e-30)
    else:
        basis = dataclasses.replace(model.basis, intensity=model.basis.intensity * 1e-12)
    return dataclasses.replace(model, basis=basis)


@over_geometries
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_the_leader_keeps_its_field_and_the_other_adds_its_own(template, terms, first, second):
    is_spherical = terms is ON_SPHERE
    steps = {"lon": 3000.0, "lat": 3000.0} if is_spherical else {"x": 0.5, "y": 0.5}
    footprint = xm.Footprint(0.6, 0.5, {"time": 0.5, **steps})
    quiet = dataclasses.replace(terms[first], footprint=footprint)
    leader = dataclasses.replace(quiet, nugget=0.1, site_noise=xm.SiteNoise(0.2, 0.3))
    follower = dataclasses.replace(terms[second], footprint=footprint)

    def field(model, grid=template):
        return grid.mstou.simulate(model, seed=4, tol=1e-4)

    total = field(leader + follower)
    of_follower = field(silenced(quiet) + follower)
    assert of_follower.std() > 0.01
    np.testing.assert_allclose(total, field(leader) + of_follower, atol=3e-4)
    np.testing.assert_allclose(field(leader + follower, template.chunk(8)), total, atol=3e-4)


@pytest.mark.parametrize("name", ["other jumps", "waves"])
def test_a_model_added_to_itself_is_independent_of_itself(name):
    model = ON_PLANE[name]
    first = cases.grid(1, 2, 2).mstou.simulate(model, seed=1, members=500)
    both = cases.grid(1, 2, 2).mstou.simulate(model + model, seed=1, members=500)
    anomalies = (first - model.mean).values.reshape(-1, 4)
    others = (both - first - model.mean).values.reshape(-1, 4)
    reference.assert_mean_is(anomalies * others, 0)
    reference.assert_mean_is(others**2, model.variance)


def test_three_components_of_waves_imply_the_models_variogram():
    terms = [cases.gaussian_model(2, 2**16, beta=scale, c=1 / scale) for scale in (1, 0.05, 20)]
    assert implied_error(sum(terms), 1) < 0.015  # between the manual's limits for 2**12 and 2**14


def test_the_bits_of_a_mix_do_not_depend_on_the_threads():
    template = cases.grid(40, 90, 80)
    model = ON_PLANE["other jumps"] + ON_PLANE["waves"]
    on_one_thread = template.chunk(-1).mstou.simulate(model, seed=1).compute()
    with dask.config.set(num_workers=3):
        assert template.mstou.simulate(model, seed=1).equals(on_one_thread)


@over_geometries
@pytest.mark.parametrize("names", [("jumps", "other jumps"), ("waves", "jumps", "jumps")])
def test_a_painted_catalogue_is_the_simulated_field(template, terms, names):
    model = dataclasses.replace(sum(terms[name] for name in names), nugget=0.1)
    jumps = template.mstou.catalogue(model, seed=2)
    assert set(jumps["component"].values) == {i for i, name in enumerate(names) if name != "waves"}
    assert (np.diff(jumps["time"]) >= 0).all()
    for grid in (template, template.chunk(time=4)):
        painted = grid.mstou.simulate(model, catalogue=jumps)
        np.testing.assert_allclose(painted, grid.mstou.simulate(model, seed=2), atol=1e-9)


def test_a_padded_catalogue_paints_as_the_papers_algorithm_does():
    template = cases.grid(8, 9)
    speeds = (1.0, 3.0)
    model = sum(cases.model(c=speed) for speed in speeds)
    jumps = template.mstou.catalogue(model, seed=1, padding=5)
    ages = template["time"] - jumps["time"].variable
    reach = ages * xr.Variable("jump", np.take(speeds, jumps["component"]))
    effects = jumps["amplitude"] * np.exp(-jumps["rate"] * abs(ages))
    expected = (effects * (abs(template["x"] - jumps["x"].variable) <= reach)).sum("jump")
    painted = template.mstou.simulate(model, catalogue=jumps)
    np.testing.assert_allclose(painted, expected.transpose(*painted.dims), atol=1e-9)

    of_leader = jumps.isel(jump=jumps["component"] == 0).drop_vars("component")
    assert of_leader.equals(template.mstou.catalogue(model.components[0], seed=1, padding=5))


def test_refusals_name_their_remedy():
    template = cases.grid(3, 4, 5)
    jumps = ON_PLANE["jumps"]
    waves = ON_PLANE["waves"]
    with pytest.raises(ValueError, match="waves, not jumps"):
        template.mstou.catalogue(waves + waves)
    of_plain_model = template.mstou.catalogue(jumps, seed=1)
    for catalogue in (of_plain_model, of_plain_model.assign(component=1)):
        with pytest.raises(ValueError, match=r"variable 'component'.*\[0\]"):
            template.mstou.simulate(jumps + waves, catalogue=catalogue)
    with pytest.raises(ValueError, match="Very many jumps"):
        template.mstou.simulate(waves + cases.model(2, intensity=1e9))
    with pytest.raises(ValueError, match="Advection is defined on the plane only"):
        GLOBE.mstou.simulate(cases.model(3) + cases.model(3, advection={"x": 1}))
    with pytest.raises(ValueError, match="speeds along"):
        template.mstou.simulate(cases.model(2) + cases.model(2, c={"x": 1, "z": 1}))
