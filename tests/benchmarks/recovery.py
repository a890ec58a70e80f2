"""How well alpha comes back: beside the paper's estimator, and on other grids."""

import numpy as np
import scipy.stats

import xmstou as xm
from tests import cases
from tests.benchmarks.monte_carlo import repeat

NORMAL = scipy.stats.norm()
GLOBE = xm.grid(time=np.arange(150.0), lon=np.arange(0, 360, 6), lat=np.arange(-87, 90, 6))
OTHER_GRIDS = {
    "201², 30% masked": (cases.grid(201, 201), cases.study_model(3.0), 0.3, 200),
    "100 x 64²": (cases.grid(100, 64, 64), cases.model(2, 4.0, jumps=NORMAL), 0, 60),
    "48 x 28³": (cases.grid(48, 28, 28, 28), cases.model(3, 5.0, jumps=NORMAL), 0, 40),
    "150 x 60 x 30, globe": (
        GLOBE,
        cases.globe_model(900.0, 0.1, alpha=5.0, beta=1.5, jumps=NORMAL),
        0,
        30,
    ),
}


def both_estimators(seed, alpha):
    field = cases.grid(201, 201).mstou.simulate(cases.study_model(alpha), seed=seed)
    return {
        moments: field.mstou.fit(moments=moments).params["alpha"]
        for moments in ("variogram", "raw")
    }


def default_fit(seed, name):
    template, model, masked, _ = OTHER_GRIDS[name]
    field = template.mstou.simulate(model, seed=seed, progress=False)
    params = (
        field.where(np.random.default_rng(seed).random(field.shape) >= masked).mstou.fit().params
    )
    return params[["alpha", "beta", "c"]].to_dict()


if __name__ == "__main__":
    print("| true alpha | default: median, error | raw: median, error | ratio of errors |")
    for alpha in (2.5, 3.0, 5.0):
        found = repeat(both_estimators, 500, alpha)
        errors = (found - alpha).abs().median()
        cells = " | ".join(f"{found[name].median():.2f}, {errors[name]:.2f}" for name in found)
        print(f"| {alpha:g} | {cells} | {errors['variogram'] / errors['raw']:.2f} |", flush=True)
    print("| grid | fields | alpha, beta, c: truth; median (median absolute error) |")
    for name, (_, model, _, count) in OTHER_GRIDS.items():
        found = repeat(default_fit, count, name)
        truth = {"alpha": model.rate.alpha, "beta": model.rate.beta, "c": model.ambit.c}
        cells = (
            f"{v:g}; {found[k].median():.3g} ({(found[k] - v).abs().median():.2g})"
            for k, v in truth.items()
        )
        print(f"| {name} | {count} | {' | '.join(cells)} |", flush=True)
