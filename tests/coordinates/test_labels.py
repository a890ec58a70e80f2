"""The role that each coordinate claims, which is detected once."""

import collections

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xmstou.coordinates import read
from xmstou.coordinates.cf import rules
from xmstou.coordinates.cf.labels import Labels
from xmstou.coordinates.cf.rules import Certainty


def grid():
    coords = {"time": np.arange(4), "y": np.arange(3), "x": np.arange(5)}
    return xr.DataArray(np.zeros((4, 3, 5)), coords)


def stations():
    coords = {
        "time": np.arange(4),
        "lon": ("station", [8.0, 9.5, 7.0]),
        "lat": ("station", [50.0, 51.0, 53.5]),
    }
    return xr.DataArray(np.zeros((4, 3)), coords, ("time", "station"))


@pytest.mark.parametrize(
    ("name", "values", "attrs", "claim"),
    [
        ("x", [0, 1], {"standard_name": "altitude"}, (Certainty.ATTRIBUTE, "z")),
        ("lon", [0, 1], {"axis": "X"}, (Certainty.ATTRIBUTE, "lon")),
        ("a", [0, 1], {"units": "days since 2000-01-01"}, (Certainty.ATTRIBUTE, "time")),
        ("a", pd.date_range("2020", periods=2), {}, (Certainty.TYPE, "time")),
        ("lon", [0, 1], {"units": "km"}, (Certainty.NAME, "x")),
        ("lat_0", [0, 1], {"units": "degrees"}, (Certainty.NAME, "lat")),
        ("a", [0, 1], {"units": "bar"}, (Certainty.PRESSURE, "z")),
        ("a", [0, 1], {"units": "km from shore"}, None),
    ],
)
def test_a_coordinate_claims_a_role_by_its_best_evidence(name, values, attrs, claim):
    data = xr.DataArray([0.0, 0.0], {name: (name, values, attrs)})
    claims = Labels.from_array(data).claims.values()
    assert [(each.certainty, each.role) for each in claims] == ([claim] if claim else [])


def test_a_claim_follows_the_unit_that_a_crs_adds():
    claims = Labels.from_array(grid().assign_attrs(crs="EPSG:4326")).claims
    assert (claims["x"].role, claims["y"].role) == ("lon", "lat")


@pytest.mark.parametrize("make", [grid, stations])
def test_each_role_is_detected_once(make, monkeypatch):
    data = make()
    detections = collections.Counter()
    detect = rules.detect

    def counting_detect(name, variable):
        detections[name] += 1
        return detect(name, variable)

    monkeypatch.setattr(rules, "detect", counting_detect)
    read(data)
    assert detections == dict.fromkeys([*data.dims, *data.coords], 1)
