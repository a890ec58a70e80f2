"""Bootstrap coverage and the size of the test of fit. Usage: coverage [fields [grids...]]."""

import sys

from tests.benchmarks import study
from tests.benchmarks.monte_carlo import SEED, each, show


def one_cell(cell, count):
    for seed, field in enumerate(cell.fields(count, SEED + 1)):
        fit = field.mstou.fit(nugget=cell.spoilt)
        options = {"seed": seed, "replicates": 39, "progress": False}
        rejected = fit.goodness_of_fit(**options)["pvalue"] <= 0.05
        yield cell._asdict() | cell.covered(fit.conf_int(**options)) | {"rejected": rejected}


if __name__ == "__main__":
    cells = [cell for cell in study.CELLS if cell.grid in (sys.argv[2:] or study.GRIDS)]
    rows = each(one_cell, cells, int([*sys.argv[1:], 16][0]))
    for by in (["law", "grid"], "k", "spoilt"):
        show((rows.groupby(by, sort=False)[list(rows)[4:]].mean() * 100).round(1))
