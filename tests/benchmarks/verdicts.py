"""How often each verdict on memory is given. Usage: verdicts [fields]."""

import sys

from tests import cases, disguises, gaussian
from tests.benchmarks.monte_carlo import SEED, each, show

MSTOU = {f"Gaussian, k = {k}, beta = {b}": (k, b) for k in (0.5, 1, 2) for b in (1, 5)}


def one_kind(name, count):
    if name in MSTOU:
        k, beta = MSTOU[name]
        covariance = cases.model(2, 3 + k, beta).covariance
        fields = gaussian.fields(covariance, cases.grid(2000, 32, 32, step=1.0), count, SEED)
    else:
        fields = (disguises.field(name, SEED + i) for i in range(count))
    for field in fields:
        fit = field.mstou.fit()
        verdict = fit.memory()
        yield {"field": name, "cycles found": "cycles of" in " ".join(fit.summary().split())} | {
            word: verdict == word for word in ("long", "undecided", "short")
        }


if __name__ == "__main__":
    count = int([*sys.argv[1:], 100][0])
    rows = each(one_kind, [*MSTOU, *disguises.DISGUISES], count)
    show((rows.groupby("field", sort=False).mean() * 100).round().astype(int))
