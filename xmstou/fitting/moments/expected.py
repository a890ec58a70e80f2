"""What a model expects the empirical moments to be.

Each moment is a mean over pairs of points, so its expectation is a weighted sum of the model's
semivariances `γ` at a few lags, the nodes::

    E[m_i] = Σ_j w_ij g(γ(h_j))

The weights hold the gaps, the Earth's curvature and the removal of a fitted mean. `g` is the link
of data with atoms, and otherwise the identity.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates.lag_geometry import LagGeometry
from xmstou.fitting.moments import lag_quadrature, removal
from xmstou.fitting.moments.cone_tables import (
    ConeTable,
    SmoothedInTime,
    SmoothedOnGrid,
    UnitCone,
    widest_like,
)
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.fitting.moments.trial import Trial, Widths, shape_of
from xmstou.model.components import Component
from xmstou.model.structure import ConeShape
from xmstou.series.regression import Design
from xmstou.transforms.censoring import Link

_LAGS_WORTH_THREADS = 50_000  # with fewer, threads mostly wait for each other's Python


class Expected(NamedTuple):
    """The expectation of each moment, and the variance of the field underneath any link."""

    moments: Floats
    variance: float


class _NoiseTerm(NamedTuple):
    """What noise adds to the moments, or under a link to the semivariance at the nodes."""

    components: Mapping[str, Component]
    values: Floats
    variance: float


class Expectation:
    """Maps a trial model to the expectation of each of the data's moments.

    Parameters
    ----------
    moments : EmpiricalMoments
    nodes : Nodes
        Those of the moments. Any that no moment weighs are there for `at_nodes`.
    link : Link or None
        For data with atoms. The field underneath then has the variance 1.
    smoothed_in_space, smoothed_in_time : bool
        Where trials may have a footprint.
    moves, is_turned : bool
        Whether trials may have advection, and an angle. Without them, the sign of a lag along
        an axis does not matter, and that saves most of the work.
    has_stencils : bool
        Whether short lags must be exact, so that their matrices are positive definite.
    """

    def __init__(
        self,
        moments: EmpiricalMoments,
        nodes: Nodes,
        link: Link | None,
        *,
        smoothed_in_space: bool,
        smoothed_in_time: bool,
        moves: bool,
        is_turned: bool,
        has_stencils: bool = False,
    ) -> None:
        geometry = moments.geometry
        self.link = link
        self._moments = moments
        self._weights = nodes.quick_weights()
        self._geometry = geometry
        self._lags = _lags_of(nodes, geometry)
        self._latest_noise: _NoiseTerm | None = None
        lags = self._lags

        @functools.cache
        def table_up_to(widest: Widths) -> ConeTable:
            if smoothed_in_space:
                return SmoothedOnGrid(
                    nodes,
                    geometry,
                    widest,
                    moments.coordinates.shape,
                    signed=moves or is_turned or geometry.skewed,
                    pools=link is None,
                    dense=has_stencils,
                )
            if smoothed_in_time:
                return SmoothedInTime(nodes, geometry, widest, signed=moves, dense=has_stencils)
            return ConeTable(nodes, geometry, lags)

        self._table_for = functools.lru_cache(maxsize=4)(
            lambda widths: table_up_to(widest_like(widths))
        )

    @property
    def is_costly(self) -> bool:
        """Whether a new cone takes so long outside Python that threads pay."""
        return self._table_for(Widths()).size > _LAGS_WORTH_THREADS

    def __call__(self, model: Trial) -> Expected:
        """Return the expectation of each moment, in an array that the caller may change."""
        _, total, variance = self._noise_term(model)
        for cone in model.cones:
            unit = self._unit_cone(shape_of(cone), model.widths)
            # A link acts at each node. Without one, the table has the weighted sums already.
            total = total + cone.sill * (unit.moments if self.link is None else unit.at_nodes)
            variance += cone.sill * unit.variance
        if self.link is None:
            return Expected(total, variance)
        return Expected(self._weights @ self.link(total), variance)

    def variance(self, model: Trial) -> float:
        """Return that of the field underneath any link."""
        kept = (
            self.kept_by_footprint(shape_of(cone), model.widths) * cone.sill for cone in model.cones
        )
        return sum(kept, self._noise_term(model).variance)

    def of_sample(self, model: Trial) -> Floats:
        """Return the expectation of each moment, with the variance taken over all replicates."""
        expected, variance = self(model)
        if self._moments.has_variance and self._moments.replicates > 1:
            # Pairs from different replicates are independent: their semivariance is the variance.
            across_replicates = 1 - 1 / self._moments.replicates
            expected[-1] += (self.measured(variance) - expected[-1]) * across_replicates
        return expected

    def at_nodes(self, model: Trial, nodes: slice | Ints) -> Floats:
        """Return the semivariance of the field underneath any link, at some of the nodes."""
        total = model.covariance.noise_semivariance(self._lags[:, nodes])
        for cone in model.cones:
            unit = self._unit_cone(shape_of(cone), model.widths)
            total = total + cone.sill * unit.at_nodes[nodes]
        return total

    def _noise_term(self, model: Trial) -> _NoiseTerm:
        # Most steps of a numerical derivative leave the noise alone, and then share its mapping.
        term = self._latest_noise
        if term is None or term.components is not model.noise:
            covariance = model.covariance
            values = covariance.noise_semivariance(self._lags)
            if self.link is None:
                values = self._weights @ values
            term = _NoiseTerm(model.noise, values, covariance.noise_variance)
            self._latest_noise = term
        return term

    def semivariance(self, model: Trial, location: int, offsets: Array) -> Floats:
        """Return the measured semivariance at one location, for offsets on (lag, slot)."""
        table = self._table_for(model.widths)
        terms = [
            cone.sill * table.semivariance(shape_of(cone), model.widths, location, offsets)
            for cone in model.cones
        ]
        if model.noise:
            lags = self._geometry.lags(location, offsets.astype(float))
            terms.append(model.covariance.noise_semivariance(lags))
        total = sum(terms[1:], terms[0])
        return total if self.link is None else self.link(total)

    def measured(self, semivariance: float) -> float:
        """Return a semivariance or the variance of the field as that of what is measured."""
        if self.link is None:
            return semivariance
        return float(self.link(np.array([semivariance]))[0])

    def kept_by_footprint(self, shape: ConeShape, widths: Widths) -> float:
        """Return the share of a cone's sill that smoothing leaves."""
        return self._unit_cone(shape, widths).variance

    def _unit_cone(self, shape: ConeShape, widths: Widths) -> UnitCone:
        return self._table_for(widths).unit_cone(shape, widths)


def nodes_of(moments: EmpiricalMoments, mean_design: Design | None, signed: bool) -> Nodes:
    """Return the nodes of all moments, for the residuals of a regression on `mean_design`."""
    if mean_design is not None and removal.changes_moments(mean_design):
        return removal.nodes_after(moments, mean_design, signed)
    if moments.has_variance:
        return lag_quadrature.joined(moments.nodes, moments.variance_nodes)
    return moments.nodes


def _lags_of(nodes: Nodes, geometry: LagGeometry) -> Floats:
    """Return each node's lag at its own location, on (time x y z, node)."""
    at_all_locations = np.array(
        [geometry.lags(location, nodes.offsets) for location in range(geometry.count)]
    )
    at_their_locations = at_all_locations[nodes.locations, :, np.arange(len(nodes.locations))]
    return np.ascontiguousarray(at_their_locations.T)
