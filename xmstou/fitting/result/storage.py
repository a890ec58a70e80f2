"""A fit in a NetCDF file. The manual's page on formats describes it."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import shutil
import stat
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _formats
from xmstou._types import Array
from xmstou.fitting.options import Options
from xmstou.fitting.result import facts
from xmstou.fitting.result.glimpse import Glimpse
from xmstou.fitting.result.record import Record
from xmstou.model import MSTOU
from xmstou.transforms import storage as transforms

_MOST_VALUES = 2**28  # the largest mask, and the maps of its grid; a larger file is no fit
_FIRST_WITH_LABELS = 3  # the first format whose checksum covers names, dimensions and units
_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only. Make it writable, or choose another path.")

    dataset = _as_dataset(record)
    encoding = {"observed": {"zlib": True}} if "observed" in dataset else {}
    scratch = target.with_name(f".{uuid.uuid4().hex}.nc")
    try:
        if target.exists():
            scratch.touch(_OWNER_ONLY)  # until it is whole, no more readable than the old file
        dataset.to_netcdf(scratch, engine="netcdf4", encoding=encoding)
        if target.exists():
            _copy_permissions(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    with contextlib.suppress(OSError, AttributeError):  # only a member may give a group
        os.chown(target, -1, source.stat().st_gid)
    shutil.copymode(source, target)


def load(path: str | os.PathLike[str]) -> Record:
    """Read what `save` wrote."""
    import netCDF4

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}.")
    damaged = f"{source} is damaged, or is no NetCDF file. Restore it, or fit again."
    try:
        # Opening with xarray would already read the coordinates, and a wrong file may be huge.
        with netCDF4.Dataset(source) as file:
            version = getattr(file, "mstou_fit_format", None)
            size = sum(math.prod(variable.shape) for variable in file.variables.values())
    except (OSError, RuntimeError) as error:
        raise ValueError(damaged) from error
    if version is None or size > _MOST_VALUES:
        raise ValueError(f"{source} holds no fit. Open fields with xarray.open_dataset.")
    version = _formats.check(f"{source} is in fit format", version, _formats.FIT_FORMAT)

    try:
        dataset = xr.load_dataset(source, engine="netcdf4", decode_times=False)
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise ValueError(damaged) from error
    if dataset.attrs.get("mstou_checksum") != _checksum(dataset, version):
        raise ValueError(damaged)
    if version >= _FIRST_WITH_LABELS:
        return _from_dataset(dataset)

    # The checksum of an older file vouches for none of its names.
    try:
        record = _from_dataset(dataset)
    except (KeyError, ValueError) as error:
        raise ValueError(damaged) from error
    if not _has_names_of(record, dataset):
        raise ValueError(damaged)
    return record


def _has_names_of(record: Record, dataset: xr.Dataset) -> bool:
    """Tell whether all variables have the names and dimensions under which a fit is written."""
    expected = {name: variable.dims for name, variable in _as_dataset(record).variables.items()}
    stored = {name: variable.dims for name, variable in dataset.variables.items()}
    labels_of_moments = {"along": ("moment",), "lag": ("moment",)}
    return labels_of_moments.items() <= stored.items() <= expected.items()


def _as_dataset(record: Record) -> xr.Dataset:
    dataset = record.variograms.assign(
        estimate=("parameter", record.params.to_numpy()),
        standard_error=("parameter", record.errors.to_numpy()),
    )
    names = np.array(record.params.index, str)
    dataset = dataset.assign_coords({"parameter": names, **record.observed.coords})
    is_complete = not any(record.observed.data.strides)  # then it is one True, broadcast
    if not is_complete:
        dataset["observed"] = record.observed.astype(np.int8)

    stou = record.fixed_rate_model
    dataset.attrs = {
        "mstou_fit_format": _formats.FIT_FORMAT,
        **record.model.to_attrs(),
        "mstou_fixed_rate_model": "none" if stou is None else stou.to_attrs()["mstou_model"],
        "mstou_options": json.dumps(dataclasses.asdict(record.options)),
        "mstou_grid": json.dumps(dict(record.observed.sizes)),
        "mstou_facts": json.dumps(facts.of_record(record)),
    }
    if record.process.transform is not None and record.standardisation is not None:
        variables, description = transforms.to_variables(record.process.transform)
        dataset = dataset.assign(variables).assign(record.standardisation.glimpse.to_variables())
        dataset.attrs["mstou_transform"] = description
    return dataset.assign_attrs(mstou_checksum=_checksum(dataset, _formats.FIT_FORMAT))


def _from_dataset(dataset: xr.Dataset) -> Record:
    attrs = dataset.attrs
    stored_facts = json.loads(attrs["mstou_facts"])
    transform = None
    standardisation = None
    if "mstou_transform" in attrs:
        transform = transforms.from_variables(dataset, attrs["mstou_transform"])
        standardisation = facts.standardisation_in(stored_facts, Glimpse.from_variables(dataset))

    stou = None
    if (stou_text := attrs["mstou_fixed_rate_model"]) != "none":
        stou = MSTOU.from_attrs(attrs | {"mstou_model": stou_text})
    names = dataset["parameter"].values.tolist()
    return Record(
        process=facts.process_in(stored_facts, MSTOU.from_attrs(attrs), transform),
        params=pd.Series(dataset["estimate"].values, names),
        errors=pd.Series(dataset["standard_error"].values, names),
        fixed_rate_model=stou,
        variograms=dataset[["empirical", "fitted", "pairs", "steps"]].drop_attrs(deep=False),
        observed=_observed_in(dataset),
        call=facts.call_in(stored_facts, Options(**json.loads(attrs["mstou_options"]))),
        data=facts.data_in(stored_facts),
        diagnostics=facts.diagnostics_in(stored_facts),
        memory=facts.memory_in(stored_facts),
        standardisation=standardisation,
    )


def _observed_in(dataset: xr.Dataset) -> xr.DataArray:
    sizes = json.loads(dataset.attrs["mstou_grid"])
    if "observed" in dataset:
        mask = dataset["observed"].values.astype(bool)
    else:
        mask = np.broadcast_to(True, tuple(sizes.values()))
    coords = {
        name: variable
        for name, variable in dataset.coords.variables.items()
        if set(variable.dims) <= set(sizes)
    }
    return xr.DataArray(mask, coords, list(sizes), "observed")


def _checksum(dataset: xr.Dataset, version: int) -> str:
    """A digest of the variables and of this library's attributes, since HDF5 keeps none.

    The format's number is one of those attributes, so a file cannot pass as an older one.
    """
    digest = hashlib.sha256()
    for name, value in sorted(dataset.attrs.items()):
        if name.startswith("mstou_") and name != "mstou_checksum":
            digest.update(f"{name}={value}".encode())
    for name in sorted(map(str, dataset.variables)):
        variable = dataset.variables[name]
        if version >= _FIRST_WITH_LABELS:
            digest.update(_labels_as_bytes(name, variable))
        digest.update(_portable_bytes(variable.values))
    return digest.hexdigest()


def _labels_as_bytes(name: str, variable: xr.Variable) -> bytes:
    unit = str(variable.attrs.get("units", ""))
    return json.dumps([name, variable.dims, variable.shape, unit]).encode()


def _portable_bytes(values: Array) -> bytes:
    """Bytes that do not depend on the machine's byte order, its integers, or the bits of a NaN."""
    if values.dtype.kind not in "fiu":
        return "\n".join(map(str, values.ravel())).encode()
    if values.itemsize == 1:
        return values.tobytes()
    return np.nan_to_num(values, nan=-1.0).astype("<f8").tobytes()
