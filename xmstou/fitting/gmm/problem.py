"""An estimation problem: the data's moments beside a model's, and the parameters to match them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import Coordinates, Observations
from xmstou.fitting.gmm import starts
from xmstou.fitting.gmm.axes import ModelAxes
from xmstou.fitting.gmm.parameters import ParameterSpace
from xmstou.fitting.moments import grid_error, lags, network_error
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.expected import Expectation, nodes_of
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.on_grid import GridMoments
from xmstou.fitting.moments.trial import Trial
from xmstou.fitting.options import Options
from xmstou.series.regression import Design
from xmstou.transforms.censoring import Link

POOR_MISFIT = 0.1  # a round choice: an error of a tenth is plain in a plot of the variogram


class _Sampling(NamedTuple):
    """How moments are measured, and how those moments would scatter for a Gaussian field."""

    measure: Callable[[Observations, Options, bool, str | None], EmpiricalMoments]
    gaussian_covariance: Callable[[Any, Expectation, Trial], Floats]


def _sampling_of(coordinates: Coordinates) -> _Sampling:
    """Choose between lags of whole steps and classes of pairs. No other step of a search does."""
    if coordinates.stations is None:
        return _Sampling(GridMoments.measure, grid_error.gaussian_covariance)
    return _Sampling(StationMoments.measure, network_error.gaussian_covariance)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What an estimator is given.

    Attributes
    ----------
    options : Options
    axes : ModelAxes
    moments : EmpiricalMoments
    expect : Expectation
        Gives a model's expectation of those moments.
    rough : Trial
        A first model, which sets the parameters' units and is where searches start.
    nodes : Nodes
        The lags at which `expect` takes a model.
    mean_design : Design or None
        The regression whose residuals the data are.
    start : Trial or None
        A model that is known to be near the estimate, which saves most of the search.
    compares : bool
        Whether the best model with a fixed rate is wanted too.
    """

    options: Options
    axes: ModelAxes
    moments: EmpiricalMoments
    expect: Expectation
    rough: Trial
    nodes: Nodes
    mean_design: Design | None
    start: Trial | None = None
    compares: bool = True

    @property
    def order(self) -> float:
        """The value that alpha must exceed."""
        return self.rough.shape.order

    def parameters(self, fixed_rate: bool) -> ParameterSpace:
        """Return the parameters of one cone, with Gamma rates or a fixed one."""
        # A link is that of a field with the variance 1.
        kept = None if self.expect.link is None else self.expect.kept_by_footprint
        return ParameterSpace(self.axes, self.options, self.rough, fixed_rate, kept)

    def misfit(self, model: Trial) -> float:
        """Return the root mean square of log(model / empirical) over the lags."""
        observed = self.moments.semivariance
        ratios = self.expect(model).moments[: len(observed)] / observed
        return float(np.sqrt(np.mean(np.log(ratios) ** 2)))

    def gaussian_covariance(self, model: Trial) -> Floats:
        """Return the covariance that a Gaussian field of this model would give the log-moments."""
        sampling = _sampling_of(self.moments.coordinates)
        return sampling.gaussian_covariance(self.moments, self.expect, model)


def check(coordinates: Coordinates, options: Options) -> int:
    """Refuse a request that the data cannot meet, or else return the number of free parameters."""
    lags.check_coordinates(coordinates, options)
    axes = ModelAxes.for_data(coordinates, options)
    unit = starts.unit_model(axes, options)
    unit = unit._replace(cones=unit.cones * options.components)
    parameters = ParameterSpace(axes, options, unit, options.fixed_rate)
    return len(parameters.free)


def measure(
    observations: Observations, options: Options, label: str | None = None
) -> EmpiricalMoments:
    """Read the data, once. `label` is that of a progress bar."""
    # The sample variance involves lags in time and space at once, which have a formula only for
    # the cone.
    has_variance = options.admits_stencils
    sampling = _sampling_of(observations.coordinates)
    moments = sampling.measure(observations, options, has_variance, label)
    moments.check()
    return moments


def from_moments(
    moments: EmpiricalMoments,
    options: Options,
    mean_design: Design | None = None,
    link: Link | None = None,
) -> Problem:
    """Set a model beside moments that are measured already.

    If the data were standardised, `mean_design` is the regression whose residuals they are, and
    `link` is for their atoms.
    """
    free = check(moments.coordinates, options.with_components(1))  # a sum has further moments
    # Beside the lags there is the variance, and among raw moments the mean as well.
    equations = len(moments.offsets) + (2 if options.moments == "raw" else 1)
    if equations < free:
        raise ValueError(
            f"The data are too small to fit: {len(moments.offsets)} lags cannot settle {free} "
            "parameters. Use more data or more steps, or fix some parameters."
        )
    axes = ModelAxes.for_data(moments.coordinates, options)
    nodes = nodes_of(moments, mean_design, signed=options.advection)
    return Problem(
        options=options,
        axes=axes,
        moments=moments,
        expect=expectation(moments, nodes, link, axes, options),
        rough=starts.rough_model(moments, axes, options),
        nodes=nodes,
        mean_design=mean_design,
    )


def expectation(
    moments: EmpiricalMoments,
    nodes: Nodes,
    link: Link | None,
    axes: ModelAxes,
    options: Options,
    has_stencils: bool = False,
) -> Expectation:
    """Return the expectation at some nodes, for all the models that the options allow."""
    return Expectation(
        moments,
        nodes,
        link,
        smoothed_in_space="footprint_space" in axes.widths,
        smoothed_in_time="footprint_time" in axes.widths,
        moves=options.advection,
        is_turned=axes.has_angle,
        has_stencils=has_stencils,
    )


def pose(
    observations: Observations,
    options: Options,
    mean_design: Design | None = None,
    link: Link | None = None,
) -> Problem:
    """Measure the data, and set a model beside them."""
    return from_moments(measure(observations, options), options, mean_design, link)
