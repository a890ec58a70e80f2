"""Median bias and asymptotic coverage in each cell of the study. Usage: recovery [fields]."""

import sys

from tests import cases
from tests.benchmarks import study
from tests.benchmarks.monte_carlo import SEED, each, show


def beside_the_papers_estimator(alpha):
    for seed in range(SEED, SEED + 500):
        field = cases.grid(201, 201).mstou.simulate(cases.study_model(alpha), seed=seed)
        alphas = {m: field.mstou.fit(moments=m).params["alpha"] for m in ("variogram", "raw")}
        yield {
            "alpha": alpha,
            **alphas,
            **{f"{m} error": abs(a - alpha) for m, a in alphas.items()},
        }


def one_cell(cell, count):
    for field in cell.fields(count, SEED):
        fit = field.mstou.fit(nugget=cell.spoilt)
        below = {f"{name} below": fit.params[name] < value for name, value in cell.truth.items()}
        yield cell._asdict() | below | cell.covered(fit.conf_int(method="asymptotic"))


if __name__ == "__main__":
    table = each(beside_the_papers_estimator, [2.5, 3.0, 5.0]).groupby("alpha").median()
    show(table.assign(ratio=table["variogram error"] / table["raw error"]).round(2))
    rows = each(one_cell, study.CELLS, int([*sys.argv[1:], 200][0]))
    cells = rows.groupby(list(study.Cell._fields), sort=False).mean() * 100
    show(cells.round(1))
    show(cells.groupby(["law", "grid"], sort=False).mean().round().astype(int))
