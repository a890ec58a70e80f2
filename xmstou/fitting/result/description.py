"""The rows of a summary that describe the places, the transform and the automatic choices."""

import dataclasses

import numpy as np

from xmstou.fitting.options import Options
from xmstou.fitting.result.record import Record, StationCounts
from xmstou.transforms import Transform
from xmstou.transforms.terms import Terms

Rows = list[tuple[str, str]]

_CYCLES = {
    "year": "a yearly cycle",
    "day": "a daily cycle",
    "week": "a weekly cycle",
    "day*year": "a daily cycle that changes with the season",
}


def of_places(record: Record) -> Rows:
    """Return what is unusual about the stations or the geometry, and what is not identified."""
    model = record.model
    rows = []
    if record.data.stations is not None:
        rows.append(("stations", _stations(record.data.stations)))
    if model.origin is not None and record.data.stretch is not None:
        origin = f"longitude {model.origin['lon']:g}, latitude {model.origin['lat']:g}"
        error = f"lengths along parallels are off by up to {record.data.stretch - 1:.0%}"
        rows.append(("plane", f"x and y count km from {origin}; {error}"))
    if model.valid_along is not None:
        if model.valid_along == "time":
            reason = "one series says nothing of space"
        else:
            reason = "one map says nothing of time"
        names = sorted(set(record.diagnostics.unidentified) & set(record.params.index))
        rows.append(("not identified", f"{reason}, and so of {', '.join(names)}"))
    return rows


def of_transform(record: Record) -> Rows:
    """Return the terms and the distribution."""
    transform = record.process.transform
    met = record.standardisation
    if transform is None or met is None:
        return []
    rows = [("mean", _terms(transform.mean.terms)), ("scale", _terms(transform.scale.terms))]
    rows += _missing_covariates(transform)
    if record.options.marginal != "none":
        local = "; adjusted locally" if transform.shapes else ""
        rows.append(("marginal", transform.law.describe(met.strays) + local))
    if count := met.constant_places:
        rows.append(("left out", f"{count:,} places never vary, and keep their value"))
    if count := met.sparse_places:
        note = "places have too few values, and take their terms from the others"
        rows.append(("left out", f"{count:,} {note}"))
    return rows


def of_kriging(record: Record) -> Rows:
    """Return what kriging adds to the model."""
    rows = []
    if nugget := record.process.errors.nugget:
        rows.append(("kriging", f"adds a nugget of {nugget:.2g}, to allow for the misfit"))
    if share := record.process.errors.local_share:
        text = f"up to {share:.0%} of their variance follows the residuals around each target"
        rows.append(("errors", text))
    return rows


def of_choices(record: Record) -> Rows:
    """Return the evidence for what `auto` chose, and the call that repeats it."""
    if not record.call.auto:
        return []
    options = record.options
    frame = record.process.frame
    defaults = dataclasses.asdict(Options())
    chosen = dataclasses.asdict(options)
    arguments = {name: value for name, value in chosen.items() if value != defaults[name]}
    if frame.in_degrees and options.anisotropy and not options.regional:
        arguments["regional"] = False  # at stations, anisotropy alone would imply a plane
    if record.call.time_unit:
        arguments["time_unit"] = record.call.time_unit
    if frame.axes:
        arguments["axes"] = frame.axes
    call = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    transform = record.process.transform
    if transform is not None and (offered := set(record.call.offered) & set(transform.sources)):
        call += ", covariates=covariates" if offered == set(record.call.offered) else _only(offered)
    rows = [("chosen", choice) for choice in record.call.choices]
    return [*rows, ("same as", f"data.mstou.fit({call})")]


def _only(names: set[str]) -> str:
    return f", covariates={{name: covariates[name] for name in {sorted(names)}}}"


def _stations(counts: StationCounts) -> str:
    phrases = {
        "in all": counts.in_all,
        "without a position": counts.without_position,
        "without usable data": counts.without_data,
        "at the place of another": counts.colocated,
    }
    return ", ".join(f"{count} {phrase}" for phrase, count in phrases.items() if count)


def _missing_covariates(transform: Transform) -> list[tuple[str, str]]:
    has_position = ~np.isnan(transform.places.points[..., 0])
    counts = {}
    for fitted in (transform.mean, transform.scale):
        for column, name in enumerate(fitted.terms.in_space):
            counts[name] = int((np.isnan(fitted.covariates[..., column]) & has_position).sum())
    return [
        ("missing", f"{name!r} at {count:,} of the places; its effect comes from the others")
        for name, count in counts.items()
        if count
    ]


def _terms(terms: Terms) -> str:
    parts = ["a level"]
    parts += ["a trend" if name == "trend" else repr(name) for name in terms.in_time]
    for name, count in terms.harmonics.items():
        noun = "harmonics" if count > 1 else "harmonic"
        parts.append(f"{_CYCLES[name]} ({count} {noun})")
    places = "each place" if terms.by_place else "all places"
    covariates = [f"the covariate {name!r}" for name in (*terms.in_space, *terms.fields)]
    return "; ".join([f"{', '.join(parts)} for {places}", *covariates])
