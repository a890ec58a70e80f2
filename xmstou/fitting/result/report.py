"""A fit in words: the rows that its summary and its HTML form share."""

import math
import textwrap

from xmstou import _checks
from xmstou.fitting.inference import intervals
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
    facts, raw = record.facts, record.options.moments == "raw"
    sizes = ", ".join(f"{dim}: {size}" for dim, size in record.observed.sizes.items())
    pooled = f"; pooled over {', '.join(facts['pooled'])}" * bool(facts["pooled"])
    moments = "the paper's raw moments" if raw else "the log-variogram"
    found = [
        ("data", f"{facts['count']:,} values on ({sizes}){pooled}"),
        ("method", f"two-step GMM on {moments} at {record.variograms.sizes['moment']} lags"),
        ("converged", "yes" if facts["converged"] else "NO"),
        ("on a bound", ", ".join(facts["on_bounds"]) or "nothing"),
        ("misfit", _misfit(record)),
    ]
    for name, value, error in zip(record.params.index, record.params, record.errors, strict=True):
        doubt = (
            " (fixed)"
            if name in record.options.fixed
            else f" +- {error:.2g}" * math.isfinite(error)
        )
        found.append((name, f"{value:.4g}{doubt} {unit_of(record, name)}".strip()))
    return [
        *found,
        (
            "variance",
            f"{facts['model_variance']:.4g} in the model, {facts['variance']:.4g} in the data",
        ),
        ("memory", _memory(record)),
        ("basis", facts["basis"]),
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
        )
    return Summary("\n".join(map(_checks.printable, lines)))


def unit_of(record: Record, name: str) -> str:
    """Return a parameter's unit, or nothing where the data name none."""
    model, value = record.model, record.facts["unit"]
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
        "footprint_space": "steps",
        "footprint_time": "steps",
    }.get(name, "")


def _misfit(record: Record) -> str:
    other = record.facts["fixed_rate_misfit"]
    compared = math.isfinite(other) and math.isfinite(record.params["alpha"])
    return f"{record.facts['misfit']:.1%}" + f" ({other:.1%} with a fixed rate)" * compared


def _memory(record: Record) -> str:
    facts = record.facts
    if record.options.rate == "fixed":
        return "short: a fixed rate was asked for"
    edge = f"long for alpha <= {facts['order'] + 1:g}"
    if math.isinf(record.params["alpha"]):
        edge = "exponential: a fixed rate (the STOU model) fits as well as any"
    if math.isnan(facts["memory_error"]):
        return f"{edge}; memory() gives a verdict"
    rough = intervals.asymptotic(record.params, record.errors, facts, 0.95)
    verdict = intervals.verdict(rough, facts["order"]).replace(
        "undecided", "undecided at this record length"
    )
    return f"{verdict}, by the standard errors ({edge}); memory() asks the bootstrap"
