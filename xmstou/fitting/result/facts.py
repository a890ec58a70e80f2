"""A fit's diagnostics as the JSON object `mstou_facts` of its file, and back.

The manual's page on formats names each key. Format 1 lacks many of them, and such a fit must lack
them still when it is saved again.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from xmstou.coordinates import Frame
from xmstou.coordinates.projection import Projection
from xmstou.coordinates.reference_system import ReferenceSystem
from xmstou.coordinates.rotation import Rotation
from xmstou.coordinates.sensors import Register
from xmstou.fitting.options import Options
from xmstou.fitting.result.glimpse import Glimpse
from xmstou.fitting.result.lag_profile import LagProfile
from xmstou.fitting.result.record import (
    Call,
    DataSummary,
    Diagnostics,
    MemoryFindings,
    Record,
    Standardisation,
    StationCounts,
)
from xmstou.kriging import ErrorModel
from xmstou.memory.evidence import Evidence
from xmstou.model import MSTOU
from xmstou.process import Period, Process
from xmstou.transforms import Transform

Facts = Mapping[str, Any]

# In the order of `StationCounts`.
_STATION_KEYS = ("in all", "without a position", "without usable data", "at the place of another")


def of_record(record: Record) -> dict[str, Any]:
    """Return the facts, as plain data."""
    process = record.process
    data = record.data
    facts = {
        **dataclasses.asdict(record.diagnostics),
        "name": data.name,
        "unit": process.unit,
        "count": data.count,
        "variance": data.variance,
        "pooled": data.pooled,
        "stations": data.stations and dict(zip(_STATION_KEYS, data.stations, strict=True)),
        "stretch": data.stretch,
        "auto": record.call.auto,
        "choices": record.call.choices,
        "offered": record.call.offered,
        "arguments": {"time_unit": record.call.time_unit, "axes": process.frame.axes},
        "order": record.memory.order,
        "memory": record.memory.index,
        "memory_error": record.memory.index_error,
        "kriging_nugget": process.errors.nugget,
        "local_share": process.errors.local_share,
        "mean_variance": process.errors.mean_variance,
    }
    if data.kurtosis is not None:
        facts["skewness"] = data.skewness
        facts["kurtosis"] = data.kurtosis
    evidence = record.memory.evidence
    if isinstance(evidence, LagProfile):
        facts["long_lags"] = evidence._asdict()
    elif record.memory.has_own_estimate:
        facts["spectrum"] = evidence and evidence.to_plain()
    if process.period is not None:
        facts["period"] = process.period
        facts |= _of_system(process.frame.system)
    if process.frame.windows:
        facts["windows"] = process.frame.windows
    if process.frame.sensors is not None:
        facts["sensors"] = process.frame.sensors.to_plain()
    if record.standardisation is not None:
        facts["constant_places"] = record.standardisation.constant_places
        facts["sparse_places"] = record.standardisation.sparse_places
        facts["strays"] = record.standardisation.strays
        facts["cycles"] = record.standardisation.cycles
    return facts


def _of_system(system: ReferenceSystem | None) -> dict[str, Any]:
    system = system or ReferenceSystem(in_degrees=False)
    learnt = system.learnt and dataclasses.asdict(system.learnt)
    facts = {"in_degrees": system.in_degrees, "chart": None if system.in_degrees else learnt}
    if system.is_rotated is None:  # read from a file that does not say
        return facts
    described = {
        "crs": system.crs,
        "unit": system.unit,
        "is_rotated": system.is_rotated,
        "rotation": learnt if system.in_degrees else None,
    }
    return {**facts, "reference_system": described}


def _system_in(facts: Facts) -> ReferenceSystem | None:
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


def process_in(facts: Facts, model: MSTOU, transform: Transform | None) -> Process:
    """Return the process."""
    frame = Frame(
        # A series is the same wherever it lies.
        system=None if model.valid_along == "time" else _system_in(facts),
        axes=facts.get("arguments", {}).get("axes"),
        sensors=Register.from_plain(facts["sensors"]) if "sensors" in facts else None,
        windows={name: tuple(ends) for name, ends in facts.get("windows", {}).items()},
    )
    return Process(
        model=model,
        transform=transform,
        frame=frame,
        unit=facts["unit"],
        period=Period(*facts["period"]) if "period" in facts else None,
        errors=ErrorModel(
            nugget=facts.get("kriging_nugget", 0.0),
            local_share=facts.get("local_share", 0.0),
            mean_variance=facts.get("mean_variance", 0.0),
        ),
    )


def call_in(facts: Facts, options: Options) -> Call:
    """Return how the fit was asked for."""
    return Call(
        options=options,
        auto=facts.get("auto", False),
        time_unit=facts.get("arguments", {}).get("time_unit"),
        choices=facts.get("choices", []),
        offered=facts.get("offered", []),
    )


def data_in(facts: Facts) -> DataSummary:
    """Return what was fitted."""
    stations = facts.get("stations")
    return DataSummary(
        name=facts["name"],
        count=facts["count"],
        variance=facts["variance"],
        skewness=facts.get("skewness"),
        kurtosis=facts.get("kurtosis"),
        pooled=facts["pooled"],
        stations=StationCounts(*(stations[key] for key in _STATION_KEYS)) if stations else None,
        stretch=facts.get("stretch"),
    )


def diagnostics_in(facts: Facts) -> Diagnostics:
    """Return how the estimation went."""
    in_format_1 = {"unidentified": [], "limits": [], "equal_weights": False}
    complete = {**in_format_1, "over_persistence": math.nan, **facts}
    names = [field.name for field in dataclasses.fields(Diagnostics)]
    return Diagnostics(**{name: complete[name] for name in names})


def memory_in(facts: Facts) -> MemoryFindings:
    """Return the findings on memory."""
    evidence: Evidence | LagProfile | None = None
    if facts.get("spectrum"):
        evidence = Evidence.from_plain(facts["spectrum"])
    elif facts.get("long_lags"):
        evidence = LagProfile(**facts["long_lags"])
    return MemoryFindings(
        order=facts["order"],
        index=facts["memory"],
        index_error=facts["memory_error"],
        has_own_estimate="spectrum" in facts or "long_lags" in facts,
        evidence=evidence,
    )


def standardisation_in(facts: Facts, glimpse: Glimpse) -> Standardisation:
    """Return what the fitting of the transform met."""
    return Standardisation(
        constant_places=facts["constant_places"],
        sparse_places=facts["sparse_places"],
        strays=facts["strays"],
        cycles=facts["cycles"],
        glimpse=glimpse,
    )
