"""The rows of a summary that describe the places, the transform and the automatic choices."""

import dataclasses
import math

import scipy

from xmstou.fitting.options import Options
from xmstou.fitting.result.storage import Record
from xmstou.transforms.laws import Law, OfAnomalies, OfValues
from xmstou.transforms.terms import Terms

Rows = list[tuple[str, str]]


def of_places(record: Record) -> Rows:
    """Return what is unusual about the stations or the geometry, and what is not identified."""
    facts, model, rows = record.facts, record.model, []
    if stations := facts.get("stations"):
        rows.append(("stations", ", ".join(f"{n} {what}" for what, n in stations.items() if n)))
    if model.origin is not None:
        around = f"longitude {model.origin['lon']:g}, latitude {model.origin['lat']:g}"
        error = f"lengths along parallels are off by up to {facts['stretch'] - 1:.0%}"
        rows.append(("plane", f"x and y count km from {around}; {error}"))
    if model.valid_along is not None:
        kind, lacks = ("series", "space") if model.valid_along == "time" else ("map", "time")
        names = ", ".join(sorted({*facts["unidentified"]} & {*record.params.index}))
        rows.append(("not identified", f"one {kind} says nothing of {lacks}, and so of {names}"))
    return rows


def of_transform(record: Record) -> Rows:
    """Return the terms and the distribution."""
    if record.transform is None:
        return []
    transform, facts = record.transform, record.facts
    rows = [("mean", _terms(transform.mean.terms)), ("scale", _terms(transform.scale.terms))]
    if record.options.marginal != "none":
        rows.append(("marginal", _law(transform.law, facts["strays"])))
    notes = {
        "constant_places": "places never vary, and keep their value",
        "sparse_places": "places have too few values, and take their terms from the others",
    }
    return rows + [
        ("left out", f"{facts[key]:,} {note}") for key, note in notes.items() if facts[key]
    ]


def of_kriging(record: Record) -> Rows:
    """Return what kriging adds to the model."""
    added = record.facts.get("kriging_nugget")
    return [("kriging", f"adds a nugget of {added:.2g}, to allow for the misfit")] if added else []


def of_choices(record: Record) -> Rows:
    """Return the evidence for what `auto` chose, and the call that repeats it."""
    if not record.facts.get("auto"):
        return []
    plain, chosen = dataclasses.asdict(Options()), dataclasses.asdict(record.options)
    given = {name: value for name, value in chosen.items() if value != plain[name]}
    if record.facts["in_degrees"] and not record.options.regional and record.options.anisotropy:
        given["regional"] = False
    given |= {name: value for name, value in record.facts["arguments"].items() if value}
    call = ", ".join(f"{name}={value!r}" for name, value in given.items())
    choices = [("chosen", choice) for choice in record.facts["choices"]]
    return [*choices, ("same as", f"data.mstou.fit({call})")]


def _terms(terms: Terms) -> str:
    cycles = {"year": "a yearly cycle", "day": "a daily cycle"}
    parts = ["a level", *("a trend" if name == "trend" else repr(name) for name in terms.in_time)]
    parts += [
        f"{cycles[name]} ({n} harmonic{'s' * (n > 1)})" for name, n in terms.harmonics.items()
    ]
    text = ", ".join(parts) + (" for each place" if terms.by_place else " for all places")
    return text + "".join(f"; the covariate {name!r}" for name in terms.in_space)


def _law(law: Law, strays: int) -> str:
    if not isinstance(law, OfValues | OfAnomalies):
        return "normal"
    if isinstance(law, OfAnomalies):
        ends = zip(("at least", "at most"), law.bounds, strict=True)
        bounds = "".join(
            f"; values are {word} {end:.4g}" for word, end in ends if math.isfinite(end)
        )
        return f"that of the anomalies, with fitted tails{bounds}"
    low, high = law.thresholds
    atoms = [
        f"; {scipy.special.ndtr(score):.1%} are exactly {value:.4g}"
        for score, value in zip((low, -high), law.marginal.values[[0, -1]], strict=True)
        if math.isfinite(score)
    ]
    beyond = f", which includes {strays:,} values beyond" if strays else ""
    return f"that of the values, with fitted tails{''.join(atoms)}{beyond}"
