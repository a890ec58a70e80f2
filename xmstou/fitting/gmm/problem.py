"""An estimation problem: the data's moments beside a model's, and the parameters to match them."""

import dataclasses

import numpy as np

from xmstou.axes import Raster
from xmstou.fitting.gmm import starts
from xmstou.fitting.gmm.parameters import Parameters
from xmstou.fitting.moments import empirical, expected, lags
from xmstou.fitting.moments.candidate import Candidate, Correlogram, ModelForm
from xmstou.fitting.options import Options

POOR_MISFIT = 0.1
_ANY_MODEL = Candidate(
    Correlogram(0.5, 1.0, (1.0,) * 3, 0.0, (0.0,) * 3), 1.0, 0.0, (0.0, 0.0), 0.0
)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What an estimator is given."""

    options: Options
    form: ModelForm
    moments: empirical.EmpiricalMoments
    expect: expected.Expectation
    rough: Candidate  # sets the parameters' units, and is where searches start
    start: Candidate | None = None  # a model known to be near the estimate, which saves the search
    compares: bool = True  # whether the best fixed rate is wanted too

    def parameters(self, fixed_rate: bool) -> Parameters:
        """Return the parameters, with Gamma rates or a fixed one."""
        return Parameters(self.form, self.options, self.rough, fixed_rate)

    def misfit(self, model: Candidate) -> float:
        """Return the root mean square of log(model / empirical) over the lags."""
        observed = self.moments.semivariance
        ratios = self.expect(model)[0][: len(observed)] / observed
        return float(np.sqrt(np.mean(np.log(ratios) ** 2)))


def pose(raster: Raster, options: Options, label: str | None = None) -> Problem:
    """Check the request, and then measure the data."""
    lags.check_grid(raster, options)
    form = ModelForm.of(raster, options)
    free = len(Parameters(form, options, _ANY_MODEL, options.rate == "fixed").free)
    moments = empirical.measure(raster, options, label)
    if len(moments.offsets) + 1 + (options.moments == "raw") < free:
        raise ValueError(
            f"The data are too small to fit: {len(moments.offsets)} lags cannot settle {free} "
            "parameters. Use more data or more steps, or fix some parameters."
        )
    expect = expected.expectation_of(moments, form, options)
    return Problem(options, form, moments, expect, starts.rough_model(moments, form))
