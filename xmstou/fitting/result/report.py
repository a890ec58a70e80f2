"""A fit in words: the rows that its summary and its HTML form share."""

import math
import textwrap

from xmstou import _checks
from xmstou.fitting.inference import intervals
from xmstou.fitting.moments.expected import WIDEST_FOOTPRINT
from xmstou.fitting.result import description, verdict
from xmstou.fitting.result.storage import Record
from xmstou.model import units


class Summary(str):
    """Text that shows as itself in a notebook, with no quotes or escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def title(record: Record) -> str:
    """Return the heading."""
    name = record.facts["name"]
    return f"MSTOU fit{f' of {name}' if name else ''}"


def rows(record: Record) -> list[tuple[str, str]]:
    """Return labels and their values."""
    facts = record.facts
    sizes = ", ".join(f"{dim}: {size}" for dim, size in record.observed.sizes.items())
    pooled = f"; pooled over {', '.join(facts['pooled'])}" * bool(facts["pooled"])
    found = [
        ("data", f"{facts['count']:,} values on ({sizes}){pooled}"),
        *description.of_places(record),
        *description.of_transform(record),
        ("method", _method(record)),
        ("converged", "yes" if facts["converged"] else "NO"),
        ("on a bound", ", ".join(facts["on_bounds"]) or "nothing"),
        *(("limit", limit) for limit in facts.get("limits", ())),
        ("misfit", _misfit(record)),
    ]
    for name, value, error in zip(record.params.index, record.params, record.errors, strict=True):
        if name in facts.get("unidentified", ()):
            continue
        fixed = name in record.options.fixed
        shown = f"{_number(value, 4)} (fixed)" if fixed else estimate(name, value, error)
        found.append((name, f"{shown} {unit_of(record, name)}".strip()))
    variance = f"{_number(facts['model_variance'], 4)} in the model"
    if not (record.transform and record.transform.law.has_atoms):  # atoms hide part of it
        measured = "anomalies" if record.transform else "data"
        variance += f", {_number(facts['variance'], 4)} in the {measured}"
    return [
        *found,
        ("variance", variance),
        ("correlation", _scales(record)),
        *_memory(record),
        ("basis", facts["basis"]),
        *description.of_kriging(record),
        *description.of_choices(record),
        *(("warning", note) for note in facts["warnings"]),
    ]


def text(record: Record) -> Summary:
    """Return the heading and rows as aligned lines."""
    lines = [title(record)]
    for label, value in rows(record):
        lines += textwrap.wrap(
            value,
            100,
            initial_indent=f"  {label:<17}",
            subsequent_indent=" " * 19,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return Summary("\n".join(map(_checks.printable, lines)))


def unit_of(record: Record, name: str) -> str:
    """Return a parameter's unit, or nothing where the data name none."""
    model, value = record.model, record.field_unit
    time, space = model.time_unit, model.space_unit
    if name.startswith(("c", "advection")):
        length = (name.endswith("_z") and model.vertical_unit) or space
        power = f"^{record.options.power:g}" * (record.options.power != 1)
        return f"{length}/{time}{power}" if length and time else ""
    if name.startswith("basis") and value and time and space:
        vertical = model.vertical_unit
        volume = f"{time} {space}^{model.ndim - bool(vertical)} {vertical or ''}".strip()
        return f"{value if name == 'basis_mean' else units.squared(value)} per {volume}"
    return {
        "beta": time or "",
        "rate": f"1/{time}" if time else "",
        "angle": "degrees",
        "nugget": units.squared(value) if value else "",
        "site_variance": units.squared(value) if value else "",
        "site_rate": f"1/{time}" if time else "",
        "footprint_space": "steps",
        "footprint_time": "steps",
    }.get(name, "")


def _misfit(record: Record) -> str:
    if math.isinf(record.params["alpha"]) and record.options.rate != "fixed":
        return f"{record.facts['misfit']:.1%}; a fixed rate (the STOU model) fits as well as any"
    other = record.facts["fixed_rate_misfit"]
    compared = math.isfinite(other) and math.isfinite(record.params["alpha"])
    return f"{record.facts['misfit']:.1%}" + f" ({other:.1%} with a fixed rate)" * compared


def _method(record: Record) -> str:
    lags = f"at {record.variograms.sizes['moment']} lags"
    if record.options.moments == "raw":
        return f"two-step GMM on the paper's raw moments {lags}"
    if record.facts.get("equal_weights"):
        return (
            f"least squares on the log-variogram {lags}. The weights are equal ones, because the "
            "data depart from the model by more than optimal weights can bear"
        )
    return f"{'two-step' if record.lacks_long_lags else 'iterated'} GMM on the log-variogram {lags}"


def _memory(record: Record) -> list[tuple[str, str]]:
    if record.lacks_long_lags and math.isnan(record.facts["memory_error"]):
        return [("memory", "memory() gives a verdict")]
    if record.model.valid_along == "space":
        return [("memory", "undecided: one map says nothing of time")]
    found, evidence = verdict.of_record(record, 0.95), record.evidence
    if math.isnan(found.estimate):
        return [("memory", "undecided: the record is too short, or too sparse, for a verdict")]
    text = found.word.replace("undecided", "undecided at this record length")
    if evidence is not None:
        text += f", from time lags of {evidence.first_lag:.0f} to {evidence.last_lag:.0f} steps"
        text += " without a linear trend"
        if evidence.periods:
            text += f" and cycles of {', '.join(f'{p:.3g}' for p in evidence.periods)} steps"
    hurst, lower, upper = found.hurst
    return [
        ("memory", f"{text}. {found.caveat}" if found.caveat else text),
        ("Hurst exponent", f"{hurst:.2f}, with a 95% interval from {lower:.2f} to {upper:.2f}"),
    ]


def _scales(record: Record) -> str:
    model, parts = record.model, []
    for name, value in verdict.correlation_scales(model).items():
        along = name.removeprefix("length_")
        unit = {"time": model.time_unit, "z": model.vertical_unit or model.space_unit}.get(
            along, model.space_unit
        )
        where = {"time": "in time", "length": "in space"}.get(along, f"along {along}")
        parts.append(" ".join(filter(None, [_number(value, 3), unit, where])))
    return f"falls to 1/e at {', '.join(parts)}"


def estimate(name: str, value: float, error: float) -> str:
    """Return the value with its error to two digits; or with a factor, if that says more."""
    if not 0 < error < math.inf or math.isinf(value):
        return _number(value, 4)
    if name.startswith("footprint") and error > WIDEST_FOOTPRINT:
        return f"{_number(value, 2)} (poorly determined)"
    if (
        value > 0
        and error > value / 2
        and not name.startswith(("alpha", *intervals.ANY_SIGN_OR_ZERO))
    ):
        factor = math.exp(min(error / value, 99))
        spread = f"within a factor of {_number(factor, 2)}" if factor < 100 else "poorly determined"
        return f"{_number(value, 2)} ({spread})"
    place = math.floor(math.log10(error)) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if -4 < power < 6:
        value, error, digits = round(value, -place), round(error, -place), min(max(-place, 0), 6)
        return f"{value + 0.0:,.{digits}f} +- {error:,.{digits}f}"
    digits = min(power - place, 6)
    return f"({value / 10**power:.{digits}f} +- {error / 10**power:.{digits}f})e{power}"


def _number(value: float, digits: int) -> str:
    """So many significant digits, with an exponent only for the very large and very small."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,g}" if 1e-4 <= abs(rounded) < 1e6 else f"{rounded:.{digits}g}"
