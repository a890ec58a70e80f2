"""An estimation problem: the data's moments beside a model's, and the parameters to match them."""

import dataclasses

import numpy as np

from xmstou.coordinates import Coordinates, Observations
from xmstou.fitting.estimators import starts
from xmstou.fitting.estimators.parameters import ParameterSpace
from xmstou.fitting.moments import lags
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.expected import Expectation, nodes_of
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.on_grid import GridMoments
from xmstou.fitting.options import Options
from xmstou.fitting.standardise import Anomalies
from xmstou.model.components import Components, ModelAxes, cones_of, leader_of, noise_of

POOR_MISFIT = 0.1  # a round choice: an error of a tenth is plain in a plot of the variogram
# A fit that is seen to predict well may have given up some of the variogram in order to do so.
POOR_IF_IT_PREDICTS = 2 * POOR_MISFIT
_FEWEST_STATIONS = 8  # for the extensions that show only in how pairs of stations differ


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The data's moments, and all that is needed to compare them with a model of some options.

    Attributes
    ----------
    options : Options
    anomalies : Anomalies
        The data, and how they were standardised.
    moments : EmpiricalMoments
    nodes : Nodes
        The lags at which a model's variogram is needed for those moments.
    expect : Expectation
        Gives a model's expectation of those moments.
    rough : Components
        A first model of one cone. It scales the search variables, and searches start from it.
    start : Components or None
        A model that is known to be near the estimate, which saves most of the search.
    compares : bool
        Whether the best model with a fixed rate is wanted too.
    """

    options: Options
    anomalies: Anomalies
    moments: EmpiricalMoments
    nodes: Nodes
    expect: Expectation
    rough: Components
    start: Components | None = None
    compares: bool = True

    @property
    def axes(self) -> ModelAxes:
        """The model's axes, and the names of the parameters that act along them."""
        return leader_of(self.rough).axes

    def parameters(self, typical: Components | None = None) -> ParameterSpace:
        """Return the parameters of models with the features of a `typical` one, or of `rough`."""
        typical = typical or self.rough
        # With atoms, the `Link` from the field's variogram to the data's assumes the variance 1.
        # The parameters must keep it so, and therefore need the share that a footprint leaves.
        kept = None if self.expect.link is None else self.expect.kept_by_footprint
        return ParameterSpace(typical, self.options.with_components(len(cones_of(typical))), kept)

    def parameters_with(self, memory_range: tuple[float, float]) -> ParameterSpace:
        """Return the parameters of the rough model, with its memory index in this range."""
        cone = leader_of(self.rough).replace(memory_range=memory_range)
        return self.parameters((cone, *noise_of(self.rough)))

    def misfit(self, model: Components) -> float:
        """Return the root mean square of log(model / empirical) over the lags."""
        observed = self.moments.semivariance
        ratios = self.expect(model)[: len(observed)] / observed
        return float(np.sqrt(np.mean(np.log(ratios) ** 2)))


def count_parameters(coordinates: Coordinates, options: Options) -> int:
    """Return the number of free parameters. Refuse a request that the coordinates cannot meet."""
    lags.check_coordinates(coordinates, options)
    stand_in = starts.with_cones(starts.unit_model(coordinates, options), options.components)
    return len(ParameterSpace(stand_in, options).free)


def is_possible(coordinates: Coordinates, options: Options, extension: str) -> bool:
    """Tell whether data on these coordinates could show an extension."""
    stations = coordinates.stations
    has_few_pairs = stations is not None and stations.count < _FEWEST_STATIONS
    if has_few_pairs and extension in ("anisotropy", "advection", "site_noise"):
        return False
    if extension == "anisotropy" and "c" in options.constrained_stems:  # an ellipse has no `c`
        return False
    plain = dataclasses.replace(options, fixed={}, bounds={})
    try:
        wider = plain.with_extensions([extension])
        return count_parameters(coordinates, wider) > count_parameters(coordinates, plain)
    except ValueError:
        return False


def measure(
    observations: Observations, options: Options, label: str | None = None
) -> EmpiricalMoments:
    """Read the data, once. `label` is that of a progress bar."""
    # The sample variance involves lags in time and space at once, which have a formula only for
    # the cone. Where the mean is fitted, the mean square takes the variance's place.
    has_variance = options.power == 1 and not options.fits_mean
    kind = GridMoments if observations.coordinates.stations is None else StationMoments
    moments = kind.measure(observations, options, has_variance, label)
    moments.check()
    return moments


def pose(moments: EmpiricalMoments, options: Options, anomalies: Anomalies) -> Problem:
    """Set the model of some options beside the moments that were measured on the anomalies."""
    rough = starts.rough_model(moments, options)
    nodes = nodes_of(moments, anomalies.mean_design, signed=options.advection)
    expect = Expectation(moments, nodes, anomalies.link)
    return Problem(options, anomalies, moments, nodes, expect, rough)
