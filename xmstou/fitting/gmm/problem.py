"""An estimation problem: the data's moments beside a model's, and the parameters to match them."""

import dataclasses

import numpy as np

from xmstou.coordinates import Coordinates, Observations
from xmstou.fitting.gmm import starts
from xmstou.fitting.gmm.parameters import Parameters
from xmstou.fitting.moments import empirical, expected, lags
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.candidate import Candidate, Correlogram, ModelForm
from xmstou.fitting.moments.expected import Preparation
from xmstou.fitting.moments.on_grid import GridMoments
from xmstou.fitting.options import Options

POOR_MISFIT = 0.1
AS_GIVEN = Preparation()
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
    preparation: Preparation
    rough: Candidate  # sets the parameters' units, and is where searches start
    start: Candidate | None = None  # a model known to be near the estimate, which saves the search
    compares: bool = True  # whether the best fixed rate is wanted too

    def parameters(self, fixed_rate: bool) -> Parameters:
        """Return the parameters, with Gamma rates or a fixed one."""
        kept = None if self.expect.link is None else self.expect.kept_by_footprint
        return Parameters(self.form, self.options, self.rough, fixed_rate, kept)

    def misfit(self, model: Candidate) -> float:
        """Return the root mean square of log(model / empirical) over the lags."""
        observed = self.moments.semivariance
        ratios = self.expect(model)[0][: len(observed)] / observed
        return float(np.sqrt(np.mean(np.log(ratios) ** 2)))


def check(coordinates: Coordinates, options: Options) -> int:
    """Refuse a request that the grid cannot meet, or else return the number of free parameters."""
    lags.check_grid(coordinates, options)
    form = ModelForm.of(coordinates, options)
    return len(Parameters(form, options, _ANY_MODEL, options.rate == "fixed").free)


def measure(
    observations: Observations, options: Options, label: str | None = None
) -> empirical.EmpiricalMoments:
    """Read the data, once."""
    # The sample variance involves lags in time and space at once, which have a formula only for
    # the cone.
    has_variance = options.power == 1 and options.moments != "raw"
    kind = StationMoments if observations.coordinates.stations is not None else GridMoments
    moments: empirical.EmpiricalMoments = kind.measure(observations, options, has_variance, label)
    moments.check()
    return moments


def of_moments(
    moments: empirical.EmpiricalMoments, options: Options, preparation: Preparation
) -> Problem:
    """Set a model beside moments that are measured already."""
    if len(moments.offsets) + 1 + (options.moments == "raw") < (
        free := check(moments.coordinates, options)
    ):
        raise ValueError(
            f"The data are too small to fit: {len(moments.offsets)} lags cannot settle {free} "
            "parameters. Use more data or more steps, or fix some parameters."
        )
    form = ModelForm.of(moments.coordinates, options)
    expect = expected.expectation_of(moments, form, options, preparation)
    rough = starts.rough_model(moments, form)
    if options.marginal != "none":
        rough = rough._replace(mean=0.0)
    return Problem(options, form, moments, expect, preparation, rough)


def pose(
    observations: Observations, options: Options, preparation: Preparation = AS_GIVEN
) -> Problem:
    """Measure the data, and set a model beside them."""
    return of_moments(measure(observations, options), options, preparation)
