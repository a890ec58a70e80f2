"""A fit in a NetCDF file. The manual's page on formats describes it."""

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmstou import _formats, _netcdf
from xmstou._types import Array
from xmstou.coordinates import Georeference
from xmstou.coordinates.projection import Projection, Rotation
from xmstou.coordinates.reference_system import ReferenceSystem
from xmstou.coordinates.sampling_weights import BETWEEN_STAMPS
from xmstou.coordinates.sensors import Register
from xmstou.fitting.options import Options
from xmstou.fitting.result import older_formats
from xmstou.fitting.result.excerpt import DataExcerpt
from xmstou.fitting.result.record import Call, Facts, JointRecord, Record
from xmstou.kriging import ErrorModel
from xmstou.memory.evidence import Evidence
from xmstou.model import MSTOU
from xmstou.patterns import Mixing, Patterns
from xmstou.process import Period, Process
from xmstou.transforms import Transform
from xmstou.transforms import storage as transforms
from xmstou.transforms.amounts import Amounts

_Stored = Mapping[str, Any]  # the JSON object in the attribute `mstou_facts`

_KEY_OF_FACT = {"values_beyond_atoms": "strays"}  # all other facts are stored under their names
_KINDS_OF_GROUPS = ("alone", "together")  # the fields of a `JointRecord` that hold records
_MOST_VALUES = 2**28  # room for the largest mask and the maps on its grid; a larger file is no fit
_FIRST_WITH_LABELS = 3  # the first format whose checksum covers names, dimensions and units


def save(record: Record | JointRecord, path: str | os.PathLike[str]) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only. Make it writable, or choose another path.")

    groups = _as_groups(record) if isinstance(record, JointRecord) else {None: _as_dataset(record)}
    scratch = target.with_name(f".{uuid.uuid4().hex}.nc")
    try:
        if target.exists():
            scratch.touch(mode=0o600)  # private, until it gets the old file's permissions
        for group, dataset in groups.items():
            encoding = {"observed": {"zlib": True}} if "observed" in dataset else {}
            _netcdf.save(dataset, scratch, encoding, group)
        if target.exists():
            _copy_permissions(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    with contextlib.suppress(OSError, AttributeError):  # only its members may set a group
        os.chown(target, -1, source.stat().st_gid)
    shutil.copymode(source, target)


def load(path: str | os.PathLike[str]) -> Record | JointRecord:
    """Read what `save` wrote."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}.")
    dataset, version = _checked(source, group=None)
    if "mstou_joint" in dataset.attrs:
        return _from_groups(source, json.loads(dataset.attrs["mstou_joint"]))
    if version >= _FIRST_WITH_LABELS:
        return _from_dataset(dataset)

    # The checksum of an older file does not cover its names, so they are checked here.
    try:
        record = _from_dataset(dataset)
    except (KeyError, ValueError) as error:
        raise _damage(source) from error
    if not older_formats.has_names_of(dataset, _as_dataset(record)):
        raise _damage(source)
    return record


def _damage(source: Path) -> ValueError:
    return ValueError(f"{source} is damaged, or is no NetCDF file. Restore it, or fit again.")


def _checked(source: Path, group: str | None) -> tuple[xr.Dataset, int]:
    """Return a file's root or a group with its format, or refuse one that is damaged."""
    try:
        attrs, size = _netcdf.header(source, group)  # a wrong file may be huge
    except (OSError, RuntimeError, AttributeError) as error:
        raise _damage(source) from error
    version = attrs.get("mstou_fit_format")
    if version is None or size > _MOST_VALUES:
        raise ValueError(f"{source} holds no fit. Open fields with xarray.open_dataset.")
    version = _formats.check(f"{source} is in fit format", version, _formats.FIT_FORMAT)

    try:
        dataset = _netcdf.load(source, decode_times=False, group=group)
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise _damage(source) from error
    if dataset.attrs.get("mstou_checksum") != _checksum(dataset, version):
        raise _damage(source)
    return dataset, version


def _as_groups(record: JointRecord) -> dict[str | None, xr.Dataset]:
    """Each record is a group like the file of one fit. The root lists their checksums."""
    groups: dict[str | None, xr.Dataset] = {
        f"{kind}_{number}": _as_dataset(each)
        for kind in _KINDS_OF_GROUPS
        for number, each in enumerate(getattr(record, kind))
    }
    plain = {key: each for key, each in record._asdict().items() if key not in _KINDS_OF_GROUPS}
    plain["groups"] = {name: each.attrs["mstou_checksum"] for name, each in groups.items()}
    root = xr.Dataset(
        attrs={"mstou_fit_format": _formats.FIT_FORMAT, "mstou_joint": json.dumps(plain)}
    )
    return {None: root.assign_attrs(mstou_checksum=_checksum(root, _formats.FIT_FORMAT)), **groups}


def _from_groups(source: Path, plain: dict[str, Any]) -> JointRecord:
    for group, checksum in plain.pop("groups").items():
        dataset, _ = _checked(source, group)
        if dataset.attrs["mstou_checksum"] != checksum:
            raise _damage(source)
        kind, _ = group.split("_")
        plain.setdefault(kind, []).append(_from_dataset(dataset))
    return JointRecord(**plain)


def _as_dataset(record: Record) -> xr.Dataset:
    dataset = record.variograms.assign(
        estimate=("parameter", record.params.to_numpy()),
        standard_error=("parameter", record.errors.to_numpy()),
    )
    names = np.array(record.params.index, str)
    dataset = dataset.assign_coords({"parameter": names, **record.observed.coords})
    is_complete = not any(record.observed.data.strides)  # a full mask is one broadcast True
    if not is_complete:
        dataset["observed"] = record.observed.astype(np.int8)

    stou = record.fixed_rate_model
    dataset.attrs = {
        "mstou_fit_format": _formats.FIT_FORMAT,
        **record.model.to_attrs(),
        "mstou_fixed_rate_model": "none" if stou is None else stou.to_attrs()["mstou_model"],
        "mstou_options": json.dumps(dataclasses.asdict(record.options)),
        "mstou_grid": json.dumps(dict(record.observed.sizes)),
        "mstou_facts": json.dumps(_stored_facts(record)),
    }
    if record.process.transform is not None and record.excerpt is not None:
        variables, description = transforms.to_variables(record.process.transform)
        dataset = dataset.assign(variables).assign(record.excerpt.to_variables())
        dataset.attrs["mstou_transform"] = description
    if record.process.patterns is not None:
        variables, description = record.process.patterns.to_variables()
        dataset = dataset.assign(variables).assign_attrs(mstou_patterns=description)
    if record.process.amounts is not None:
        dataset.attrs["mstou_amounts"] = record.process.amounts.to_text()
    if record.process.mixing is not None:
        variables, description = record.process.mixing.to_variables()
        dataset = dataset.assign(variables).assign_attrs(mstou_mixing=description)
    return dataset.assign_attrs(mstou_checksum=_checksum(dataset, _formats.FIT_FORMAT))


def _from_dataset(dataset: xr.Dataset) -> Record:
    attrs = dataset.attrs
    stored = {**older_formats.MISSING_FACTS, **json.loads(attrs["mstou_facts"])}
    keys = {field.name: field.name for field in dataclasses.fields(Facts)} | _KEY_OF_FACT
    transform = None
    if "mstou_transform" in attrs:
        transform = transforms.from_variables(dataset, attrs["mstou_transform"])

    process = _process_in(stored, MSTOU.from_attrs(attrs), transform)
    if transform is not None and "mstou_patterns" in attrs:
        patterns = Patterns.from_variables(dataset, attrs["mstou_patterns"], transform.places)
        process = dataclasses.replace(process, patterns=patterns)
    if "mstou_amounts" in attrs:
        process = dataclasses.replace(process, amounts=Amounts.from_text(attrs["mstou_amounts"]))
    if transform is not None and "mstou_mixing" in attrs:
        mixing = Mixing.from_variables(dataset, attrs["mstou_mixing"], transform.places)
        process = dataclasses.replace(process, mixing=mixing)

    stou = None
    if (stou_text := attrs["mstou_fixed_rate_model"]) != "none":
        stou = MSTOU.from_attrs(attrs | {"mstou_model": stou_text})
    names = dataset["parameter"].values.tolist()
    return Record(
        process=process,
        params=pd.Series(dataset["estimate"].values, names),
        errors=pd.Series(dataset["standard_error"].values, names),
        fixed_rate_model=stou,
        variograms=dataset[["empirical", "fitted", "pairs", "steps"]].drop_attrs(deep=False),
        observed=_observed_in(dataset),
        call=Call(
            options=Options(**json.loads(attrs["mstou_options"])),
            auto=stored["auto"],
            time_unit=stored["arguments"].get("time_unit"),
            choices=stored["choices"],
            offered=stored["offered"],
        ),
        facts=Facts(**{name: stored[key] for name, key in keys.items() if key in stored}),
        spectrum=Evidence.from_plain(stored["spectrum"]) if stored.get("spectrum") else None,
        excerpt=None if transform is None else DataExcerpt.from_variables(dataset),
        is_format_1="spectrum" not in stored and "long_lags" not in stored,
    )


def _stored_facts(record: Record) -> _Stored:
    """The record's facts, with those of its call and of its process, as plain data."""
    process = record.process
    facts: dict[str, Any] = {
        "unit": process.unit,
        "auto": record.call.auto,
        "choices": record.call.choices,
        "offered": record.call.offered,
        "arguments": {"time_unit": record.call.time_unit, "axes": process.georeference.axes},
        "kriging_nugget": process.errors.nugget,
        "local_share": process.errors.local_share,
        "mean_variance": process.errors.mean_variance,
        "overfit": process.errors.overfit,
    }
    for field in dataclasses.fields(Facts):
        value = getattr(record.facts, field.name)
        if value is not None or field.default is not None:
            facts[_KEY_OF_FACT.get(field.name, field.name)] = value
    if not (record.is_format_1 or record.facts.long_lags):
        facts["spectrum"] = record.spectrum and record.spectrum.to_plain()
    if process.period is not None:
        facts["period"] = process.period
        facts |= _of_system(process.georeference.system)
    if process.below:
        facts["below"] = process.below
    if process.georeference.windows:
        facts["windows"] = process.georeference.windows
    if process.georeference.stamps is not None:
        facts["stamps"] = process.georeference.stamps
    if process.georeference.terms_at is not None:
        facts["terms_at"] = process.georeference.terms_at
    if process.georeference.sensors is not None:
        facts["sensors"] = process.georeference.sensors.to_plain()
    return facts


def _of_system(system: ReferenceSystem | None) -> dict[str, Any]:
    """The facts that describe the data's coordinate reference system. `_system_in` reads them."""
    system = system or ReferenceSystem(in_degrees=False)
    learnt = system.learnt and dataclasses.asdict(system.learnt)
    facts = {"in_degrees": system.in_degrees, "chart": None if system.in_degrees else learnt}
    if system.is_rotated is None:  # the fit came from an older file, which does not say
        return facts
    described = {
        "crs": system.crs,
        "unit": system.unit,
        "is_rotated": system.is_rotated,
        "rotation": learnt if system.in_degrees else None,
    }
    return {**facts, "reference_system": described}


def _system_in(facts: _Stored) -> ReferenceSystem | None:
    if "in_degrees" not in facts:
        return None
    described = facts.get("reference_system", {})
    unit = described.get("unit")
    learnt: Projection | Rotation | None = None
    if facts.get("chart"):
        learnt = Projection(**facts["chart"])
        unit = learnt.unit
    elif described.get("rotation"):
        learnt = Rotation(**described["rotation"])
    return ReferenceSystem(
        in_degrees=facts["in_degrees"],
        is_rotated=described.get("is_rotated"),
        crs=described.get("crs"),
        unit=unit,
        has_true_degrees=learnt is not None,
        learnt=learnt,
    )


def _process_in(facts: _Stored, model: MSTOU, transform: Transform | None) -> Process:
    # An older file names only the covariates that it averages, and interpolates the others.
    windows = (dict.fromkeys(facts["offered"], BETWEEN_STAMPS) | facts.get("windows", {})).items()
    georeference = Georeference(
        # The model of one series does not depend on its position.
        system=None if model.valid_along == "time" else _system_in(facts),
        axes=facts["arguments"].get("axes"),
        sensors=Register.from_plain(facts["sensors"]) if "sensors" in facts else None,
        windows={name: tuple(each) if isinstance(each, list) else each for name, each in windows},
        stamps=tuple(facts["stamps"]) if "stamps" in facts else None,
        terms_at=facts.get("terms_at"),
    )
    return Process(
        model=model,
        transform=transform,
        georeference=georeference,
        unit=facts["unit"],
        period=Period(*facts["period"]) if "period" in facts else None,
        below=tuple(facts.get("below", ())),
        errors=ErrorModel(
            nugget=facts["kriging_nugget"],
            local_share=facts["local_share"],
            mean_variance=facts["mean_variance"],
            overfit=facts.get("overfit", 1.0),
        ),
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
    """A digest of the variables and of this library's attributes, since HDF5 keeps no checksum.

    The format's number is one of those attributes, so a file cannot be passed off as older.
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
