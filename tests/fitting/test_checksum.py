"""A fit's file that was edited is called damaged, in every format."""

import json
import shutil
from pathlib import Path

import netCDF4
import pytest

import xmstou as xm

STORED = Path(__file__).parents[1] / "data/stored"


@pytest.fixture(scope="module")
def newest(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "fit.nc"
    xm.open_fit(STORED / "fit_stations.nc").to_netcdf(path)
    return path


def assert_damaged_by(edit, source, folder):
    path = shutil.copyfile(source, folder / "edited.nc")
    with netCDF4.Dataset(path, "a") as file:
        edit(file)
    with pytest.raises(ValueError, match="damaged"):
        xm.open_fit(path)


def test_a_fit_that_is_saved_again_is_the_same(newest):
    assert xm.open_fit(newest).summary() == xm.open_fit(STORED / "fit_stations.nc").summary()


def test_a_fit_is_saved_in_format_4(newest):
    with netCDF4.Dataset(newest) as file:
        assert file.mstou_fit_format == 4


def facts_in(path):
    with netCDF4.Dataset(path) as file:
        return json.loads(file.mstou_facts, parse_constant=str)  # NaN is then equal to itself


@pytest.mark.parametrize("path", sorted(STORED.glob("fit_*.nc")), ids=lambda path: path.stem)
def test_saving_again_keeps_each_fact_and_invents_no_evidence(path, tmp_path):
    xm.open_fit(path).to_netcdf(tmp_path / "again.nc")
    before = facts_in(path)
    after = facts_in(tmp_path / "again.nc")
    if "period" in before:  # older files lack its unit and its calendar's year
        after["period"] = after["period"][: len(before["period"])]
    assert {key: after[key] for key in before} == before
    for key in ("skewness", "kurtosis", "spectrum", "long_lags", "strays"):
        assert (key in after) == (key in before)


@pytest.mark.parametrize(
    "edit",
    [
        lambda file: file["time"].setncattr("units", "h"),
        lambda file: file["x"].delncattr("units"),
        lambda file: file["estimate"].setncattr("units", "m"),
        lambda file: file.renameVariable("fitted", "fitted_"),
        lambda file: file.renameDimension("place_axis", "axis"),
        lambda file: file.setncattr("mstou_fit_format", 2),
    ],
)
def test_the_checksum_covers_names_dimensions_and_units(edit, newest, tmp_path):
    assert_damaged_by(edit, newest, tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_edited_file_does_not_pass_as_an_older_one(version, newest, tmp_path):
    def edit(file):
        file["time"].setncattr("units", "h")
        file.setncattr("mstou_fit_format", version)

    assert_damaged_by(edit, newest, tmp_path)


@pytest.mark.parametrize("name", ["fit_format_1.nc", "fit_stations.nc"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda file: file.renameVariable("estimate", "estimate_"),
        lambda file: file.renameVariable("lag", "lags"),
        lambda file: file.renameDimension("moment", "row"),
    ],
)
def test_an_older_file_with_other_names_is_damaged(name, edit, tmp_path):
    assert_damaged_by(edit, STORED / name, tmp_path)


def test_an_older_file_does_not_lose_its_stations_in_silence(tmp_path):
    source = STORED / "fit_stations.nc"
    assert_damaged_by(lambda file: file.renameDimension("station", "site"), source, tmp_path)
