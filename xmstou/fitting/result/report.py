"""A fit in words: the rows that its summary and its HTML form share."""

import math
import textwrap

from xmstou import _checks
from xmstou.fitting.moments.cone_tables import WIDEST_FOOTPRINT
from xmstou.fitting.result import components, description, numbers, verdict
from xmstou.fitting.result.description import Rows
from xmstou.fitting.result.record import Record
from xmstou.model import Units, parameter_named

_LINE_LENGTH = 100  # characters, which a notebook shows without scrolling
_LABEL_WIDTH = 17  # the longest label is a parameter's name, "basis_variance_2"


class Summary(str):
    """Text that shows as itself in a notebook, with no quotes or escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def title(record: Record) -> str:
    """Return the heading."""
    return f"MSTOU fit of {record.data.name}" if record.data.name else "MSTOU fit"


def rows(record: Record) -> Rows:
    """Return labels and their values."""
    diagnostics = record.diagnostics
    return [
        ("data", _data(record)),
        *description.of_places(record),
        *description.of_transform(record),
        ("method", _method(record)),
        ("converged", "yes" if diagnostics.converged else "NO"),
        ("on a bound", ", ".join(diagnostics.on_bounds) or "nothing"),
        *(("limit", limit) for limit in diagnostics.limits),
        ("misfit", _misfit(record)),
        *_prediction(record),
        *components.of_each(record.model),
        *_estimates(record),
        ("variance", _variance(record)),
        *components.of_whole(record.model),
        *_memory(record),
        ("basis", diagnostics.basis),
        *description.of_kriging(record),
        *description.of_choices(record),
        *(("warning", warning) for warning in diagnostics.warnings),
    ]


def text(record: Record) -> Summary:
    """Return the heading and rows as aligned lines."""
    lines = [title(record)]
    for label, value in rows(record):
        indent = f"  {label:<{_LABEL_WIDTH}}"
        lines += textwrap.wrap(
            value,
            _LINE_LENGTH,
            initial_indent=indent,
            subsequent_indent=" " * len(indent),
            break_long_words=False,
            break_on_hyphens=False,
        )
    return Summary("\n".join(map(_checks.printable, lines)))


def _data(record: Record) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in record.observed.sizes.items())
    values = f"{record.data.count:,} values on ({sizes})"
    if not record.data.pooled:
        return values
    return f"{values}; pooled over {', '.join(record.data.pooled)}"


def _method(record: Record) -> str:
    lags = f"at {record.variograms.sizes['moment']} lags"
    if record.options.moments == "raw":
        return f"two-step GMM on the paper's raw moments {lags}"
    if record.options.moments == "vecchia":
        return "Vecchia's likelihood, on the errors of kriging at a sample of the points"
    if record.options.is_sum:
        return f"GMM on the variogram {lags}, on long lags, and on the errors of prediction"
    if record.diagnostics.equal_weights:
        return (
            f"least squares on the log-variogram {lags}. The weights are equal ones, because the "
            "data depart from the model by more than optimal weights can bear"
        )
    # The estimator of format 1, which had no other for memory, stopped after its second step.
    kind = "iterated" if record.memory.has_own_estimate else "two-step"
    return f"{kind} GMM on the log-variogram {lags}"


def _misfit(record: Record) -> str:
    misfit = f"{record.diagnostics.misfit:.1%}"
    if record.options.moments == "vecchia":
        return f"{misfit}; for fields with the data's variogram, fit with moments='variogram'"
    if record.options.is_sum:
        return misfit
    if math.isinf(record.params["alpha"]):
        if record.options.rate == "fixed":
            return misfit
        return f"{misfit}; a fixed rate (the STOU model) fits as well as any"
    of_stou = record.diagnostics.fixed_rate_misfit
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
        if name in record.diagnostics.unidentified:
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
    in_model = f"{numbers.significant(record.diagnostics.model_variance, 4)} in the model"
    if record.process.has_atoms:  # they hide a part of the field's variance
        return in_model
    measured = "anomalies" if record.process.transform else "data"
    return f"{in_model}, {numbers.significant(record.data.variance, 4)} in the {measured}"


def _prediction(record: Record) -> Rows:
    ratio = record.diagnostics.over_persistence
    if math.isnan(ratio):
        return []
    side = "below" if ratio <= 1 else "above"
    measured = "anomalies" if record.process.transform else "values"
    text = f"one step ahead, the error is {abs(1 - ratio):.0%} {side} that of persistence"
    return [("prediction", f"{text}, for the fitted {measured}")]


def _memory(record: Record) -> Rows:
    memory = record.memory
    if not memory.has_own_estimate and math.isnan(memory.index_error):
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
    hurst, lower, upper = judgement.hurst
    return [
        ("memory", sentence),
        ("Hurst exponent", f"{hurst:.2f}, with a 95% interval from {lower:.2f} to {upper:.2f}"),
    ]
