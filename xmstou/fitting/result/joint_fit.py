"""The result of fitting several variables together, and the opening of either kind of fit."""

import dataclasses
import itertools
import math
import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from xmstou import _html
from xmstou.fitting.result import report, storage
from xmstou.fitting.result.fitted import Fit
from xmstou.fitting.result.record import JointRecord
from xmstou.patterns.factors import FEWEST_PAIRS
from xmstou.process import Process

_LISTED_PAIRS = 10  # all those of five variables


class JointFit(Mapping[Hashable, Fit]):
    """Several variables that were fitted together. `fit` of a Dataset and `open_fit` make one.

    Pass it to a verb, with a Dataset, for results in which the variables depend on each other. It
    is also a mapping: ``fit["tmax"]`` is the ordinary `Fit` that this variable has alone.
    """

    def __init__(self, record: JointRecord) -> None:
        self._record = record
        self._fits = dict(zip(record.names, map(Fit, record.alone), strict=True))

    def __getitem__(self, name: Hashable) -> Fit:
        if name not in self._fits:
            raise KeyError(f"The fit has the variables {list(self)}, and not {name!r}.")
        return self._fits[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self) -> str:
        """Return in words how the variables depend on each other, and any order that they keep."""
        return report.as_text(self._title, _rows(self._record))

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save all of the fit in one file, for `open_fit`. A failure leaves an old file whole."""
        storage.save(self._record, path)

    @property
    def _title(self) -> str:
        return f"Joint MSTOU fit of {', '.join(map(str, self))}"

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return _html.table(self._title, _rows(self._record))


def _rows(record: JointRecord) -> report.Rows:
    names = record.names
    processes = dict(zip(names, (each.process for each in record.together), strict=True))
    rows = [("correlation", text) for text in _correlations(record)]
    if patterns := record.together[0].process.patterns:
        seasons = ", which change with the season" * (patterns.seasons.in_year > 1)
        count = patterns.dynamics.count
        rows.append(("patterns", f"{count}{seasons}; from the times that all variables cover"))
    for name, process in processes.items():
        if process.delay:
            duration = f"{abs(process.delay):.4g} {process.model.time_unit or ''}".strip()
            verb = "lags behind" if process.delay > 0 else "leads"
            rows.append(("delay", f"{name} {verb} {names[0]} by {duration}"))
    for name, process in processes.items():
        if uppers := " and ".join(str(names[upper]) for upper in process.below):
            order = f"{name} is at most {uppers} in the data"
            rows.append(("order", f"{order}, and so in all that is simulated or estimated"))
    warned: dict[str, list[str]] = {}
    for name, alone in zip(names, record.alone, strict=True):
        for warning in alone.facts.warnings:
            warned.setdefault(warning, []).append(str(name))
    rows += [("warning", f"{', '.join(who)}: {warning}") for warning, who in warned.items()]
    return [*rows, ("each variable", f"see its own fit, as in fit[{names[0]!r}]")]


def _correlations(record: JointRecord) -> list[str]:
    """A sentence on each pair of variables. Of many pairs, only the closest are listed."""
    by_strength = []
    for first, second in itertools.combinations(range(len(record.names)), 2):
        both = f"{record.names[first]} and {record.names[second]}"
        correlation, least, most = record.correlations[first][second]
        text = f"{both}: {correlation:.2f} in anomalies"
        if least < most:
            text += f", from {least:.2f} to {most:.2f} by season"
        strength = max(-least, most)
        if math.isnan(correlation) or record.overlaps[first][second] < FEWEST_PAIRS:
            strength = 1.0  # so that the caveat is listed
            text = (
                f"{both} are seldom observed at the same point, so their dependence comes from "
                "neighbouring points, and is understated"
            )
        by_strength.append((-strength, text))
    texts = [text for _, text in sorted(by_strength)]
    left_out = len(texts) - _LISTED_PAIRS
    return texts[:_LISTED_PAIRS] + [f"and {left_out} weaker pairs"] * (left_out > 0)


def processes_of(fit: JointFit) -> list[Process]:
    """Return each variable's process, as simulation and prediction see it."""
    return [
        dataclasses.replace(each.process, arguments=each.call.arguments)
        for each in fit._record.together
    ]


# With `Fit | JointFit`, every program that opens the fit of an array would have to narrow the type.
def open_fit(path: str | os.PathLike[str]) -> Fit | Any:
    """Read a fit that `Fit.to_netcdf` or `JointFit.to_netcdf` saved.

    Parameters
    ----------
    path : str or path
        A local file. It holds data only; nothing in it is run.

    Returns
    -------
    Fit or JointFit
        It can do all that the saved one could, the bootstrap included. A type checker takes it for
        a `Fit`, until ``isinstance(fit, xm.JointFit)`` tells it otherwise.
    """
    record = storage.load(path)
    return JointFit(record) if isinstance(record, JointRecord) else Fit(record)
