"""The cells of the Monte Carlo study of the estimator, and their fields."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy

import xmstou as xm
from tests import cases, gaussian

GRIDS = {  # the model's dimensions, its speed, and the grid
    "line": (1, 1.0, cases.grid(201, 201)),
    "plane": (2, 1.0, cases.grid(100, 32, 32)),
    "globe": (
        3,
        1600.0,
        xm.grid(
            time=np.arange(100) / 2, lon=np.arange(0, 360, 7.5), lat=np.arange(-86.25, 90, 7.5)
        ),
    ),
}
LAWS = {  # the jumps, and the field's excess kurtosis
    "heavy-tailed": (scipy.stats.norm(), 10.0),
    "skewed": (scipy.stats.expon(), 3.0),
    "Gaussian": (None, 0.0),
}
NUGGET, MASKED = 0.2, 0.3  # shares of the field's variance, and of its values


class Cell(NamedTuple):
    law: str
    grid: str
    k: float
    spoilt: bool  # by a nugget and a mask

    @property
    def truth(self):
        ndim, speed, _ = GRIDS[self.grid]
        return {"alpha": ndim + 1 + self.k, "beta": (self.k + 1) / 1.5, "c": speed}

    @property
    def model(self):
        jumps, kurtosis = LAWS[self.law]
        model = cases.model(GRIDS[self.grid][0], **self.truth, jumps=jumps)
        if jumps is None:
            return model
        intensity = model.cumulant(4) / model.variance**2 / kurtosis
        return dataclasses.replace(model, basis=xm.CompoundPoisson(intensity, jumps))

    def covered(self, intervals):
        return {
            f"{name} covered": intervals["lower"][name] <= value <= intervals["upper"][name]
            for name, value in self.truth.items()
        }

    def fields(self, count, seed):
        """Yield fields. Half of the mask is fixed places, and half is scattered values."""
        model, template = self.model, GRIDS[self.grid][2]
        random = np.random.default_rng([seed, CELLS.index(self)])
        if self.law == "Gaussian":
            found = gaussian.fields(model.covariance, template, count, random)
        else:
            found = (
                template.mstou.simulate(model, seed=random, progress=False) for _ in range(count)
            )
        for field in found:
            if self.spoilt:
                field = field + random.normal(0, (NUGGET * model.variance) ** 0.5, field.shape)
                kept = [random.random(field.shape[i:]) > MASKED / 2 for i in (0, 1)]
                field = field.where(kept[0] & kept[1])
            yield field


CELLS = [Cell(*cell) for cell in itertools.product(LAWS, GRIDS, (0.5, 1.0, 3.0), (False, True))]
