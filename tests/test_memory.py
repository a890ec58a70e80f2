import netCDF4
import pytest

import xmstou as xm
from tests import cases
from xmstou import _memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "1000000"}),
        ("0::/job/step", {"job/memory.max": "1000000", "job/step/memory.max": "max"}),
        ("1:cpu:/\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000000"}),
    ],
)
def test_a_containers_limit_counts(membership, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_memory, "_MEMBERSHIP_FILE", tmp_path / "cgroup")
    monkeypatch.setattr(_memory, "_GROUPS_ROOT", tmp_path)
    assert _memory.limit() == 1e6
    with pytest.raises(ValueError, match="Chunk the grid"):
        cases.grid(1000, 1000).mstou.simulate(cases.model())


@pytest.mark.parametrize("attrs", [{}, {"mstou_fit_format": 1}])
def test_a_huge_wrong_file_is_refused_unread(attrs, tmp_path):
    with netCDF4.Dataset(tmp_path / "field.nc", "w") as file:
        file.setncatts(attrs)
        file.createDimension("time", 10**11)
        file.createVariable("time", "f8", ("time",), zlib=True)
    with pytest.raises(ValueError, match="holds no fit"):
        xm.open_fit(tmp_path / "field.nc")
