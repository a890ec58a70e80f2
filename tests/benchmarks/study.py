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
NUGGET = 0.2  # as a share of the field's variance
MASKED = 0.3  # as a share of its values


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
        ndim, _, _ = GRIDS[self.grid]
        model = cases.model(ndim, **self.truth, jumps=jumps)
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
        model = self.model
        _, _, template = GRIDS[self.grid]
        random = np.random.default_rng([seed, CELLS.index(self)])
        if self.law == "Gaussian":
            clean_fields = gaussian.fields(model.covariance, template, count, random)
        else:
            clean_fields = (
                template.mstou.simulate(model, seed=random, progress=False) for _ in range(count)
            )
        for field in clean_fields:
            if self.spoilt:
                field = field + random.normal(0, (NUGGET * model.variance) ** 0.5, field.shape)
                kept_values = random.random(field.shape) > MASKED / 2
                kept_places = random.random(field.shape[1:]) > MASKED / 2
                field = field.where(kept_values & kept_places)
            yield field


# The values of k give long memory, its border, and short memory.
CELLS = [Cell(*cell) for cell in itertools.product(LAWS, GRIDS, (0.5, 1.0, 3.0), (False, True))]
