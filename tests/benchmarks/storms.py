"""What the amounts' own variation does to yearly maxima and to nowcasts.

It needs XMSTOU_TEST_DATA. Usage: storms [philadelphia | radolan]...
"""

import dataclasses
import sys
import warnings

import numpy as np

import xmstou as xm
from tests import cases
from tests.benchmarks import nowcast
from tests.benchmarks.tables import publish


def with_and_without(rain):
    fit = rain.mstou.fit(auto=True, progress=False)
    process = dataclasses.replace(fit._record.process, amounts=None)
    plain = xm.Fit(dataclasses.replace(fit._record, process=process))
    return {"one field": plain, "with their own variation": fit}


def mean_maximum(rain, hours):
    return rain.rolling(time=hours).sum().groupby("time.year").max().mean()


def philadelphia():
    rain = cases.real("philadelphia_rain_hourly", "rain").sel(time=slice("1989", "1997"))
    rows = {}
    for label, fit in with_and_without(rain).items():
        members = rain.mstou.simulate(fit, members=12, seed=1, progress=False)
        ratios = {
            hours: mean_maximum(members, hours) / mean_maximum(rain, hours) for hours in (1, 6, 24)
        }
        rows[label] = {f"{hours} h": f"{ratio:.2f}" for hours, ratio in ratios.items()}
    publish("storms", "amounts", rows)


def radolan():
    rain = cases.real("radolan_rain", "rain")
    rows = {}
    for label, fit in with_and_without(rain).items():
        scores = []
        for start in nowcast.starts_of(rain):
            options = {"steps": nowcast.STEPS, "members": nowcast.MEMBERS, "progress": False}
            members = rain[: start + 1].mstou.forecast(fit, seed=start, **options).values
            truth = rain[start + 1 : start + 1 + nowcast.STEPS].values
            is_known = ~np.isnan(truth).any(axis=0)
            scores.append(nowcast.crps(members[..., is_known], truth[..., is_known]))
        by_lead = enumerate(np.mean(scores, axis=0), start=1)
        rows[label] = {f"{15 * lead} min": f"{score:.3f}" for lead, score in by_lead}
    publish("storm_nowcasts", "amounts", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in (philadelphia, radolan):
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            case()
