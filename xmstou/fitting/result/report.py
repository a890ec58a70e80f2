"""A fit in words: the rows that its summary and its HTML form share.

Every fit is described in plain words. A fit of one cone without `auto` also lists its parameters,
as the paper does. Those of a sum are many, and say less than its components' scales.
"""

import math
import textwrap

import numpy as np
import xarray as xr

from xmstou import _checks
from xmstou.fitting.estimators.dispatch import estimator_for
from xmstou.fitting.inference import bootstrap
from xmstou.fitting.moments.cone_tables import WIDEST_FOOTPRINT
from xmstou.fitting.result import coefficients, numbers, patterns, scales, verdict
from xmstou.fitting.result.record import Record
from xmstou.model import Units, advection_axes_of, parameter_named, speed_axes_of
from xmstou.transforms import Transform
from xmstou.transforms.terms import Terms

Rows = list[tuple[str, str]]  # each label, and its text

_CYCLES = {
    "year": "a yearly cycle",
    "day": "a daily cycle",
    "week": "a weekly cycle",
    "day*year": "a daily cycle that changes with the season",
}
# By the direction along which alone a model is valid.
_UNSEEN = {"time": "one series says nothing of space", "space": "one map says nothing of time"}
_LISTED_SLOPES = 3  # a covariate of classes alone may have dozens
_NOISES = {
    "nugget": "is independent in each value (a nugget)",
    "site_variance": "is each place's own slow noise",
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
    """Return the labels and texts of the rows that have something to say."""
    facts = record.facts
    is_plain = not record.call.auto and len(record.model.components) == 1
    all_rows = [
        ("data", _data(record)),
        *_places(record),
        *_transform(record),
        # With a marginal, the basis is Gaussian and does not set the distribution.
        ("basis", facts.basis if is_plain or record.options.marginal == "none" else ""),
        ("amounts", _amounts(record)),
        ("patterns", patterns.in_words(record)),
        *_correlation(record),
        *(_estimates(record) if is_plain else [("noise", _of_rest(record, _noise(record)))]),
        ("known noise", _of_rest(record, _known_noise(record))),
        ("memory", _memory(record)),
        ("prediction", _prediction(record)),
        *_kriging(record),
        ("misfit", _misfit(record, is_plain)),
        ("chosen", "; ".join(record.call.choices) if record.call.auto else ""),
        ("parameters", "" if is_plain else _where_to_find_parameters(record)),
        *(("limit", limit) for limit in facts.limits),
        ("converged", "" if facts.converged else "NO"),
        *(("warning", warning) for warning in facts.warnings),
    ]
    return [(label, value) for label, value in all_rows if value]


def text(record: Record) -> Summary:
    """Return a fit's summary."""
    return as_text(title(record), rows(record))


def as_text(heading: str, table: Rows) -> Summary:
    """Return a heading and rows as aligned lines."""
    label_width = max(len(label) for label, _ in table)
    lines = [heading]
    for label, value in table:
        indent = f"  {label:<{label_width}}  "
        lines += textwrap.wrap(
            value,
            width=100,  # a notebook shows so many characters without scrolling
            initial_indent=indent,
            subsequent_indent=" " * len(indent),
            break_long_words=False,
            break_on_hyphens=False,
        )
    return Summary("\n".join(map(_checks.printable, lines)))


def _amounts(record: Record) -> str:
    if record.process.amounts is None:
        return ""
    share = 1 - record.process.amounts.weight**2
    return f"vary on short scales of their own, by {share:.0%} of their normal scores' variance"


def _data(record: Record) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in record.observed.sizes.items())
    text = f"{record.facts.count:,} values on ({sizes})"
    period = record.process.period
    if period is not None and period.unit and period.steps > 1:
        step = (period.last - period.first) / (period.steps - 1)
        text += f", in steps of about {numbers.duration(step, period.unit)}"
    return f"{text}; pooled over {', '.join(record.facts.pooled)}" if record.facts.pooled else text


def _correlation(record: Record) -> Rows:
    """The scales of the whole field, and then those of each cone of a sum."""
    model = record.model
    is_sum = len(model.components) > 1
    coordinates = bootstrap.coordinates_of(record.observed)
    latitude = round(np.nanmedian(abs(coordinates.maps[..., 1]))) if coordinates.in_degrees else 0
    phrases = scales.in_words(model, record.step, latitude)
    whole = ", ".join(phrases + ([] if is_sum else scales.traits(model)))
    if "lat" in speed_axes_of(model):
        whole += f". Reaches are those at latitude {latitude}"
    system = record.process.georeference.system
    has_directions = speed_axes_of(model) or advection_axes_of(model)
    if has_directions and not (system and system.is_true):
        whole += ". East and north stand for the data's +x and +y"
    cones = enumerate(model.components if is_sum else [], start=1)
    by_cone = [
        (f"component {number}", scales.of_cone(cone, model.variance, record.step, latitude))
        for number, cone in cones
    ]
    if record.process.patterns is None:
        return [("correlation", f"until it falls to 1/e (0.37), it {whole}"), *by_cone]
    of_rest = f"is what the patterns leave. Until its correlation falls to 1/e (0.37), it {whole}"
    return [("the rest", of_rest), *((label, _of_rest(record, text)) for label, text in by_cone)]


def _of_rest(record: Record, text: str) -> str:
    """Say whose variance a share is of, if patterns have taken a part."""
    return text.replace("of the variance", "of the rest") if record.process.patterns else text


def _known_noise(record: Record) -> str:
    if not (noise := record.options.known_noise):
        return ""
    return (
        f"observation_error explains {noise / record.facts.variance:.1%} of the variance. The "
        "model leaves it out, so pass it again to every call that takes these data"
    )


def _noise(record: Record) -> str:
    shares = {name: record.params.get(name, 0.0) / record.model.variance for name in _NOISES}
    return "; ".join(
        f"{share:.1%} of the variance {_NOISES[name]}"
        for name, share in shares.items()
        if round(share, 3)
    )


def _where_to_find_parameters(record: Record) -> str:
    model = record.model
    which = "those of the rest" if record.process.patterns else "all"
    units = " and ".join(filter(None, [model.space_unit, model.time_unit])) or "the data's units"
    return f"{which} are in fit.params and fit.standard_errors, counted in {units}"


def _misfit(record: Record, is_plain: bool) -> str:
    misfit = f"the model's variogram is typically {record.facts.misfit:.1%} off the data's"
    misfit = f"for the rest, {misfit}" if record.process.patterns else misfit
    estimator = estimator_for(record.options)
    if not (is_plain and estimator.tests_fixed_rate) or record.options.rate == "fixed":
        return misfit + estimator.misfit_remark
    if math.isinf(record.params["alpha"]):
        return f"{misfit}; a fixed rate (the STOU model) fits as well as any"
    of_stou = record.facts.fixed_rate_misfit
    return f"{misfit} ({of_stou:.1%} with a fixed rate)" if math.isfinite(of_stou) else misfit


def _estimates(record: Record) -> Rows:
    """The method, and each parameter with its error."""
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
    method = estimator_for(record.options).describe(
        record.variograms.sizes["moment"],
        record.facts.equal_weights,
        iterated=not record.is_format_1,
    )
    return [
        ("method", f"for the rest, {method}" if record.process.patterns else method),
        *estimates,
        ("on a bound", ", ".join(record.facts.on_bounds)),
        ("variance", _variance(record)),
    ]


def _variance(record: Record) -> str:
    in_model = f"{numbers.significant(record.facts.model_variance, 4)} in the model"
    if record.process.patterns:
        return f"{in_model}, {numbers.significant(record.facts.variance, 4)} in the rest"
    if record.process.has_atoms:  # censoring hides a part of the field's variance
        return in_model
    measured = "anomalies" if record.process.transform else "data"
    return f"{in_model}, {numbers.significant(record.facts.variance, 4)} in the {measured}"


def _prediction(record: Record) -> str:
    ratio = record.facts.over_persistence
    if math.isnan(ratio) or record.process.patterns:  # it would be that of the rest alone
        return ""
    side = "below" if ratio <= 1 else "above"
    measured = "anomaly" if record.process.transform else "value"
    return (
        f"one step ahead, the error is {abs(1 - ratio):.0%} {side} that of repeating the last "
        f"{measured} (persistence), on the fitted data"
    )


def _memory(record: Record) -> str:
    if record.is_format_1 and math.isnan(record.facts.memory_error):
        return "memory() gives a verdict"
    if record.model.valid_along == "space":
        return f"undecided: {_UNSEEN['space']}"
    found = verdict.of_record(record, 0.95)
    if math.isnan(found.estimate):
        return "undecided: the record is too short, or too sparse, for a verdict"
    hurst = (
        f"{found.word}. The Hurst exponent is {found.estimate:.2f}, with a 95% interval from "
        f"{found.lower:.2f} to {found.upper:.2f} (short memory has 0.5)"
    )
    grounds = found.grounds and f"It is judged {found.grounds}"
    return ". ".join(filter(None, [hurst, grounds, found.caveat]))


def _places(record: Record) -> Rows:
    """What is unusual about the stations or the geometry, and what is not identified."""
    model = record.model
    rows = []
    if record.facts.stations is not None:
        phrases = [f"{count} {kind}" for kind, count in record.facts.stations.items() if count]
        rows.append(("stations", ", ".join(phrases) if len(phrases) > 1 else ""))
    if model.origin is not None and record.facts.stretch is not None:
        origin = f"longitude {model.origin['lon']:g}, latitude {model.origin['lat']:g}"
        error = (
            f"lengths along parallels are off by up to {numbers.percent(record.facts.stretch - 1)}"
        )
        rows.append(("plane", f"x and y count km from {origin}; {error}"))
    if model.valid_along is not None:
        names = sorted(set(record.facts.unidentified) & set(record.params.index))
        rows.append(
            ("not identified", f"{_UNSEEN[model.valid_along]}, and so of {', '.join(names)}")
        )
    return rows


def _transform(record: Record) -> Rows:
    """The terms of the mean and the scale, the marginal, and the places that were left out."""
    transform = record.process.transform
    if transform is None:
        return []
    law = transform.law.describe(record.facts.values_beyond_atoms or 0)
    law += "; adjusted locally" if transform.shapes else ""
    left_out = [
        (record.facts.constant_places, "never vary, and keep their value"),
        (record.facts.sparse_places, "have too few values, and take their terms from the others"),
    ]
    return [
        ("mean", _terms(transform.mean.terms)),
        ("slopes", _slopes(record)),
        ("scale", f"the spread about the mean: {_terms(transform.scale.terms)}"),
        *_missing_covariates(transform),
        ("marginal", "" if record.options.marginal == "none" else f"the distribution is {law}"),
        *(("left out", f"{count:,} places {words}") for count, words in left_out if count),
    ]


def _slopes(record: Record) -> str:
    """The slopes of the mean that are largest beside their standard errors."""
    slopes = coefficients.table(record).filter_by_attrs(part="mean").values()
    if not (main := sorted(slopes, key=_relative_error)[:_LISTED_SLOPES]):
        return ""
    phrases = "; ".join(f"{each.name!r} by {numbers.slope(each)}" for each in main)
    acts_on = main[0].attrs["acts_on"]
    changed = "the mean" if acts_on == "values" else f"the mean of the {acts_on}"
    return f"{changed} changes with {phrases}. All are in fit.coefficients"


def _relative_error(slope: xr.DataArray) -> float:
    """The error over the estimate, as means over the places; infinite if it is not known."""
    estimate, error = abs(slope)
    return float((error.mean() / estimate.mean()).fillna(math.inf))


def _kriging(record: Record) -> Rows:
    """What kriging adds to the model."""
    nugget = record.process.errors.nugget
    local = "of predictions are stated larger where nearby data vary much, and smaller elsewhere"
    return [
        ("kriging", f"adds a nugget of {nugget:.2g}, to allow for the misfit" if nugget else ""),
        ("errors", local if record.process.errors.local_share else ""),
    ]


def _missing_covariates(transform: Transform) -> Rows:
    has_position = ~np.isnan(transform.places.points[..., 0])
    counts = {
        covariate.name: np.count_nonzero(np.isnan(fitted.covariates[..., column]) & has_position)
        for fitted in (transform.mean, transform.scale)
        for column, covariate in enumerate(fitted.terms.of_kind("space"))
    }
    return [
        ("missing", f"{name!r} at {count:,} of the places; its effect comes from the others")
        for name, count in counts.items()
        if count
    ]


def _terms(terms: Terms) -> str:
    in_time = [
        "a trend" if each.name == "trend" else repr(each.name) for each in terms.of_kind("time")
    ]
    cycles = [
        f"{_CYCLES[name]} ({count} {'harmonics' if count > 1 else 'harmonic'})"
        for name, count in terms.harmonics.items()
    ]
    places = "each place" if terms.by_place else "all places"
    covariates = [f"the covariate {each.name!r}" for each in terms.of_kind("space", "drift")]
    text = "; ".join([f"{', '.join(['a level', *in_time, *cycles])} for {places}", *covariates])
    return text if terms.names else "constant"
