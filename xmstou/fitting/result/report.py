"""A fit in words: the rows that its summary and its HTML form share."""

import dataclasses
import math
import textwrap

import numpy as np

from xmstou import _checks
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.moments.cone_tables import WIDEST_FOOTPRINT
from xmstou.fitting.options import Options
from xmstou.fitting.result import numbers, scales, verdict
from xmstou.fitting.result.record import Record
from xmstou.model import Units, parameter_named
from xmstou.transforms import Transform
from xmstou.transforms.terms import Terms

Rows = list[tuple[str, str]]  # each label, and its text

_CYCLES = {
    "year": "a yearly cycle",
    "day": "a daily cycle",
    "week": "a weekly cycle",
    "day*year": "a daily cycle that changes with the season",
}


class Summary(str):
    """Text that shows as itself in a notebook, with no quotes or escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def title(record: Record) -> str:
    """Return the heading."""
    return f"MSTOU fit of {record.facts.name}" if record.facts.name else "MSTOU fit"


def rows(record: Record) -> Rows:
    """Return labels and their values."""
    facts = record.facts
    of_cones = scales.cones_in_words(record.model)
    return [
        ("data", _data(record)),
        *_places(record),
        *_transform(record),
        ("method", _method(record)),
        ("converged", "yes" if facts.converged else "NO"),
        ("on a bound", ", ".join(facts.on_bounds) or "nothing"),
        *(("limit", limit) for limit in facts.limits),
        ("misfit", _misfit(record)),
        *_prediction(record),
        *((f"component {number}", text) for number, text in enumerate(of_cones, start=1)),
        *_estimates(record),
        ("variance", _variance(record)),
        ("correlation", f"falls to 1/e at {scales.in_words(record.model)}"),
        *_memory(record),
        ("basis", facts.basis),
        *_kriging(record),
        *_choices(record),
        *(("warning", warning) for warning in facts.warnings),
    ]


def text(record: Record) -> Summary:
    """Return the heading and rows as aligned lines."""
    lines = [title(record)]
    for label, value in rows(record):
        indent = f"  {label:<17}"  # the longest label is a parameter's name, "basis_variance_2"
        lines += textwrap.wrap(
            value,
            width=100,  # a notebook shows so many characters without scrolling
            initial_indent=indent,
            subsequent_indent=" " * len(indent),
            break_long_words=False,
            break_on_hyphens=False,
        )
    return Summary("\n".join(map(_checks.printable, lines)))


def _data(record: Record) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in record.observed.sizes.items())
    values = f"{record.facts.count:,} values on ({sizes})"
    if not record.facts.pooled:
        return values
    return f"{values}; pooled over {', '.join(record.facts.pooled)}"


def _method(record: Record) -> str:
    return estimator_for(record.options).describe(
        record.variograms.sizes["moment"],
        record.facts.equal_weights,
        iterated=not record.is_format_1,
    )


def _misfit(record: Record) -> str:
    misfit = f"{record.facts.misfit:.1%}"
    estimator = estimator_for(record.options)
    if not estimator.tests_fixed_rate:
        return misfit + estimator.misfit_remark
    if math.isinf(record.params["alpha"]):
        if record.options.rate == "fixed":
            return misfit
        return f"{misfit}; a fixed rate (the STOU model) fits as well as any"
    of_stou = record.facts.fixed_rate_misfit
    if math.isfinite(of_stou):
        return f"{misfit} ({of_stou:.1%} with a fixed rate)"
    return misfit


def _estimates(record: Record) -> Rows:
    model = record.model
    units = Units(
        field=record.field_unit,
        time=model.time_unit,
        space=model.space_unit,
        vertical=model.vertical_unit,
        ndim=model.ndim,
        power=record.options.power,
    )
    estimates = []
    for name, value, error in zip(record.params.index, record.params, record.errors, strict=True):
        if name in record.facts.unidentified:
            continue
        parameter = parameter_named(name)
        unit = parameter.unit(units)
        if name in record.options.fixed:
            shown = numbers.quantity(numbers.significant(value, 4), unit) + " (fixed)"
        else:
            widest = WIDEST_FOOTPRINT if unit == "steps" else math.inf
            shown = numbers.estimate(parameter, value, error, widest, unit)
        estimates.append((name, shown))
    return estimates


def _variance(record: Record) -> str:
    in_model = f"{numbers.significant(record.facts.model_variance, 4)} in the model"
    if record.process.has_atoms:  # censoring hides a part of the field's variance
        return in_model
    measured = "anomalies" if record.process.transform else "data"
    return f"{in_model}, {numbers.significant(record.facts.variance, 4)} in the {measured}"


def _prediction(record: Record) -> Rows:
    ratio = record.facts.over_persistence
    if math.isnan(ratio):
        return []
    side = "below" if ratio <= 1 else "above"
    measured = "anomalies" if record.process.transform else "values"
    text = f"one step ahead, the error is {abs(1 - ratio):.0%} {side} that of persistence"
    return [("prediction", f"{text}, for the fitted {measured}")]


def _memory(record: Record) -> Rows:
    if record.is_format_1 and math.isnan(record.facts.memory_error):
        return [("memory", "memory() gives a verdict")]
    if record.model.valid_along == "space":
        return [("memory", "undecided: one map says nothing of time")]
    judgement = verdict.of_record(record, 0.95)
    if math.isnan(judgement.estimate):
        return [("memory", "undecided: the record is too short, or too sparse, for a verdict")]

    sentence = judgement.word
    if judgement.grounds:
        sentence += f", {judgement.grounds}"
    if judgement.caveat:
        sentence += f". {judgement.caveat}"
    interval = f"a 95% interval from {judgement.lower:.2f} to {judgement.upper:.2f}"
    return [
        ("memory", sentence),
        ("Hurst exponent", f"{judgement.estimate:.2f}, with {interval}"),
    ]


def _places(record: Record) -> Rows:
    """What is unusual about the stations or the geometry, and what is not identified."""
    model = record.model
    rows = []
    if record.facts.stations is not None:
        phrases = [f"{count} {kind}" for kind, count in record.facts.stations.items() if count]
        rows.append(("stations", ", ".join(phrases)))
    if model.origin is not None and record.facts.stretch is not None:
        origin = f"longitude {model.origin['lon']:g}, latitude {model.origin['lat']:g}"
        error = f"lengths along parallels are off by up to {record.facts.stretch - 1:.0%}"
        rows.append(("plane", f"x and y count km from {origin}; {error}"))
    if model.valid_along is not None:
        is_series = model.valid_along == "time"
        reason = "one series says nothing of space" if is_series else "one map says nothing of time"
        names = sorted(set(record.facts.unidentified) & set(record.params.index))
        rows.append(("not identified", f"{reason}, and so of {', '.join(names)}"))
    return rows


def _transform(record: Record) -> Rows:
    """The terms of the mean and the scale, the marginal, and the places that were left out."""
    transform = record.process.transform
    facts = record.facts
    if transform is None:
        return []
    rows = [("mean", _terms(transform.mean.terms)), ("scale", _terms(transform.scale.terms))]
    rows += _missing_covariates(transform)
    if record.options.marginal != "none":
        local = "; adjusted locally" if transform.shapes else ""
        rows.append(("marginal", transform.law.describe(facts.values_beyond_atoms or 0) + local))
    if count := facts.constant_places:
        rows.append(("left out", f"{count:,} places never vary, and keep their value"))
    if count := facts.sparse_places:
        note = "places have too few values, and take their terms from the others"
        rows.append(("left out", f"{count:,} {note}"))
    return rows


def _kriging(record: Record) -> Rows:
    """What kriging adds to the model."""
    rows = []
    if nugget := record.process.errors.nugget:
        rows.append(("kriging", f"adds a nugget of {nugget:.2g}, to allow for the misfit"))
    if share := record.process.errors.local_share:
        text = f"up to {share:.0%} of their variance follows the residuals around each target"
        rows.append(("errors", text))
    return rows


def _choices(record: Record) -> Rows:
    """The evidence for what `auto` chose, and the call that repeats it."""
    if not record.call.auto:
        return []
    options = record.options
    georeference = record.process.georeference
    defaults = dataclasses.asdict(Options())
    chosen = dataclasses.asdict(options)
    arguments = {name: value for name, value in chosen.items() if value != defaults[name]}
    if georeference.in_degrees and options.anisotropy and not options.regional:
        arguments["regional"] = False  # at stations, anisotropy alone would imply a plane
    if record.call.time_unit:
        arguments["time_unit"] = record.call.time_unit
    if georeference.axes:
        arguments["axes"] = georeference.axes
    call = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    transform = record.process.transform
    if transform is not None and (offered := set(record.call.offered) & set(transform.sources)):
        if offered == set(record.call.offered):
            call += ", covariates=covariates"
        else:
            call += f", covariates={{name: covariates[name] for name in {sorted(offered)}}}"
    rows = [("chosen", choice) for choice in record.call.choices]
    return [*rows, ("same as", f"data.mstou.fit({call})")]


def _missing_covariates(transform: Transform) -> Rows:
    has_position = ~np.isnan(transform.places.points[..., 0])
    counts = {}
    for fitted in (transform.mean, transform.scale):
        for column, covariate in enumerate(fitted.terms.of_kind("space")):
            counts[covariate.name] = int(
                (np.isnan(fitted.covariates[..., column]) & has_position).sum()
            )
    return [
        ("missing", f"{name!r} at {count:,} of the places; its effect comes from the others")
        for name, count in counts.items()
        if count
    ]


def _terms(terms: Terms) -> str:
    parts = ["a level"]
    parts += [
        "a trend" if each.name == "trend" else repr(each.name) for each in terms.of_kind("time")
    ]
    for name, count in terms.harmonics.items():
        noun = "harmonics" if count > 1 else "harmonic"
        parts.append(f"{_CYCLES[name]} ({count} {noun})")
    places = "each place" if terms.by_place else "all places"
    covariates = [f"the covariate {each.name!r}" for each in terms.of_kind("space", "drift")]
    return "; ".join([f"{', '.join(parts)} for {places}", *covariates])
