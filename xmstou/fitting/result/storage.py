"""All that a fit found, as plain data, and its form in a NetCDF file."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _formats
from xmstou.coordinates import Frame
from xmstou.coordinates.projection import Projection
from xmstou.fitting.inference.bootstrap import with_waves_if_gaussian
from xmstou.fitting.options import Options
from xmstou.memory.profile import Evidence
from xmstou.model import MSTOU
from xmstou.process import Period, Process
from xmstou.transforms import Transform
from xmstou.transforms import storage as transforms

_MOST_VALUES = 2**28  # a mask, and the maps of its grid


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """`facts` holds numbers, text and lists of them; the manual's page on formats names each."""

    params: pd.Series
    errors: pd.Series
    model: MSTOU
    fixed_rate_model: MSTOU | None
    variograms: xr.Dataset
    observed: xr.DataArray
    options: Options
    facts: dict[str, Any]
    transform: Transform | None = None
    glimpse: xr.Dataset | None = None

    @property
    def process(self) -> Process:
        """All that simulation and prediction need."""
        facts = self.facts
        chart = facts.get("chart")
        frame = Frame(
            # A series is the same wherever it lies.
            in_degrees=None if self.model.valid_along == "time" else facts.get("in_degrees"),
            projection=Projection(**chart) if chart else None,
            axes=facts.get("arguments", {}).get("axes"),
        )
        return Process(
            model=self.model,
            transform=self.transform,
            frame=frame,
            unit=facts["unit"],
            period=Period(*facts["period"]) if "period" in facts else None,
            kriging_nugget=facts.get("kriging_nugget", 0.0),
        )

    @property
    def field_unit(self) -> str:
        """The unit of the stationary field: the data's, or none if they were standardised."""
        return "" if self.transform else str(self.facts["unit"])

    @property
    def evidence(self) -> Evidence | None:
        """What long lags say of the memory; None if the record was too short, or in format 1."""
        stored = self.facts.get("long_lags")
        return None if stored is None else Evidence(**stored)

    def to_simulate(self, stou: bool = False) -> MSTOU:
        """Return the model from which replicates are drawn: the fitted one, or the best STOU."""
        model = (stou and self.fixed_rate_model) or self.model
        if "kurtosis" not in self.facts:  # format 1
            return model
        points = self.observed.size // self.observed.sizes.get("replicate", 1)
        return with_waves_if_gaussian(model, self.facts["skewness"], self.facts["kurtosis"], points)

    @property
    def lacks_long_lags(self) -> bool:
        """Whether the fit was first saved in format 1, which has only the joint fit's memory."""
        return "long_lags" not in self.facts


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only. Make it writable, or choose another path.")
    dataset = _as_dataset(record)
    scratch = target.with_name(f".{uuid.uuid4().hex}.nc")
    try:
        if target.exists():
            scratch.touch(0o600)  # until it is whole, no more readable than the old file may be
        packing = {"observed": {"zlib": True}} if "observed" in dataset else {}
        dataset.to_netcdf(scratch, engine="netcdf4", encoding=packing)
        if target.exists():
            with contextlib.suppress(OSError, AttributeError):  # only a member may give a group
                os.chown(scratch, -1, target.stat().st_gid)
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Record:
    """Read what `save` wrote."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}.")
    damaged = f"{source} is damaged, or is no NetCDF file. Restore it, or fit again."
    import netCDF4

    try:
        # Opening with xarray would already read the coordinates, and a wrong file may be huge.
        with netCDF4.Dataset(source) as file:
            version = getattr(file, "mstou_fit_format", None)
            size = sum(math.prod(variable.shape) for variable in file.variables.values())
    except (OSError, RuntimeError) as error:
        raise ValueError(damaged) from error
    if version is None or size > _MOST_VALUES:
        raise ValueError(f"{source} holds no fit. Open fields with xarray.open_dataset.")
    _formats.check(f"{source} is in fit format", version, _formats.FIT_FORMAT)
    try:
        dataset = xr.load_dataset(source, engine="netcdf4", decode_times=False)
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise ValueError(damaged) from error
    if dataset.attrs.get("mstou_checksum") != _checksum(dataset):
        raise ValueError(damaged)
    return _from_dataset(dataset)


def _as_dataset(record: Record) -> xr.Dataset:
    dataset = record.variograms.assign(
        estimate=("parameter", record.params.to_numpy()),
        standard_error=("parameter", record.errors.to_numpy()),
    ).assign_coords({"parameter": np.array(record.params.index, str), **record.observed.coords})
    if any(record.observed.data.strides):  # else it is one True, broadcast
        dataset["observed"] = record.observed.astype(np.int8)
    limit = record.fixed_rate_model
    dataset.attrs = {
        "mstou_fit_format": _formats.FIT_FORMAT,
        **record.model.to_attrs(),
        "mstou_fixed_rate_model": limit.to_attrs()["mstou_model"] if limit else "none",
        "mstou_options": json.dumps(dataclasses.asdict(record.options)),
        "mstou_grid": json.dumps(dict(record.observed.sizes)),
        "mstou_facts": json.dumps(record.facts),
    }
    if record.transform is not None and record.glimpse is not None:
        variables, text = transforms.to_variables(record.transform)
        dataset = dataset.assign(variables).assign(record.glimpse.variables)
        dataset.attrs["mstou_transform"] = text
    return dataset.assign_attrs(mstou_checksum=_checksum(dataset))


def _from_dataset(dataset: xr.Dataset) -> Record:
    attrs, names = dataset.attrs, dataset["parameter"].values.tolist()
    sizes = json.loads(attrs["mstou_grid"])
    everywhere = np.broadcast_to(True, tuple(sizes.values()))
    mask = dataset["observed"].values.astype(bool) if "observed" in dataset else everywhere
    coords = {name: c.variable for name, c in dataset.coords.items() if {*c.dims} <= {*sizes}}
    limit = attrs["mstou_fixed_rate_model"]
    options, transform, glimpse = Options(**json.loads(attrs["mstou_options"])), None, None
    if "mstou_transform" in attrs:
        transform = transforms.from_variables(dataset, attrs["mstou_transform"])
        glimpse = dataset[[name for name in dataset if str(name).startswith("glimpse_")]]
    return Record(
        params=pd.Series(dataset["estimate"].values, names),
        errors=pd.Series(dataset["standard_error"].values, names),
        model=MSTOU.from_attrs(attrs),
        fixed_rate_model=None
        if limit == "none"
        else MSTOU.from_attrs(attrs | {"mstou_model": limit}),
        variograms=dataset[["empirical", "fitted", "pairs", "steps"]].drop_attrs(deep=False),
        observed=xr.DataArray(mask, coords, list(sizes), "observed"),
        options=options,
        facts=json.loads(attrs["mstou_facts"]),
        transform=transform,
        glimpse=glimpse,
    )


def _checksum(dataset: xr.Dataset) -> str:
    """A digest of all values and of this library's attributes, since HDF5 keeps none."""
    digest = hashlib.sha256()
    for name, value in sorted(dataset.attrs.items()):
        if name.startswith("mstou_") and name != "mstou_checksum":
            digest.update(f"{name}={value}".encode())
    for name in sorted(map(str, dataset.variables)):
        values = dataset[name].values
        if values.dtype.kind in "fiu":
            plain = (
                values if values.itemsize == 1 else np.nan_to_num(values, nan=-1.0).astype("<f8")
            )
            digest.update(plain.tobytes())
        else:
            digest.update("\n".join(map(str, values.ravel())).encode())
    return digest.hexdigest()
