"""What a model expects the empirical moments to be.

Each moment is a mean over pairs of points, so its expectation is a weighted sum of the model's
semivariances `γ` at a few lags, which are called the nodes::

    E[m_i] = Σ_j w_ij g(γ(h_j))

The weights allow for gaps, the Earth's curvature and the removal of a fitted mean. For data with
atoms, `g` is the link from the field's semivariance to the data's. Otherwise it is the identity.
"""

import functools
from typing import Any

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import SLOTS
from xmstou.coordinates.lag_geometry import LagGeometry
from xmstou.fitting.moments import lag_quadrature, removal
from xmstou.fitting.moments.cone_tables import (
    ConeTable,
    SmoothedInTime,
    SmoothedOnGrid,
    UnitCone,
    Widths,
    shape_and_widths,
    widest_like,
)
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.lag_quadrature import Nodes
from xmstou.model.components import (
    Component,
    Components,
    GammaCone,
    ModelAxes,
    cones_of,
    noise_of,
    noise_variance_of,
)
from xmstou.model.covariance import Covariance
from xmstou.series.regression import Design
from xmstou.transforms.censoring import Link


class Expectation:
    """Maps a model's components to the expectation of each of the data's moments.

    Parameters
    ----------
    moments : EmpiricalMoments
    nodes : Nodes
        The moments' nodes. Any further ones, which no moment weighs, serve `at_nodes`.
    link : Link or None
        For data with atoms. The field underneath then has the variance 1.
    has_stencils : bool
        Whether short lags must be exact, so that the stencils' matrices are positive definite.
    """

    def __init__(
        self,
        moments: EmpiricalMoments,
        nodes: Nodes,
        link: Link | None,
        has_stencils: bool = False,
    ) -> None:
        geometry = moments.geometry
        self.link = link
        self._moments = moments
        # The link is slow, so it is spared the nodes at the end that no moment weighs.
        self._weighed = slice(np.flatnonzero(nodes.weights.any(axis=0))[-1] + 1)
        self._weights = nodes._replace(weights=nodes.weights[:, self._weighed]).quick_weights()
        self._lags = _lags_of(nodes, geometry)
        self._latest_noise: tuple[list[Any], Floats, Floats] | None = None
        lags = self._lags  # the cached function must not hold `self`, or its tables would linger

        @functools.cache
        def table_up_to(
            widest: Widths, smoothed: tuple[str, ...], drifts: bool, turns: bool
        ) -> ConeTable:
            if "footprint_space" in smoothed:
                return SmoothedOnGrid(
                    nodes,
                    geometry,
                    widest,
                    moments.coordinates.shape,
                    drifts=drifts,
                    skewed=turns or geometry.skewed,
                    pools=link is None,
                    dense=has_stencils,
                )
            if "footprint_time" in smoothed:
                return SmoothedInTime(nodes, geometry, widest, drifts, dense=has_stencils)
            return ConeTable(nodes, geometry, lags)

        @functools.lru_cache(maxsize=16)
        def table_for(axes: ModelAxes, widths: Widths) -> ConeTable:
            # Without advection or an angle, the sign of a lag along an axis does not matter, which
            # saves most of the work.
            drifts = any(axes.drifts)
            turns = axes.has_angle and "footprint_space" in axes.widths and not drifts
            return table_up_to(widest_like(widths), axes.widths, drifts, turns)

        self._table_for = table_for

    def is_costly(self, model: Components) -> bool:
        """Tell whether a model's cones take so long outside Python that threads pay."""
        tables = (self._table_for(cone.axes, (0.0,) * len(SLOTS)) for cone in cones_of(model))
        # With fewer lags, threads mostly wait for each other's Python.
        return any(table.size > 50_000 for table in tables)

    def __call__(self, model: Components) -> Floats:
        """Return the expectation of each moment, in an array that the caller may change."""
        if self.link is not None:  # it acts at each node
            return np.asarray(self._weights @ self.link(self.at_nodes(model, self._weighed)))
        total, _ = self._of_noise(noise_of(model))
        for cone in cones_of(model):
            total = total + cone.sill * self._unit_cone(cone).moments
        return total

    def of_sample(self, model: Components) -> Floats:
        """Return the expectation of each moment, with the variance taken over all replicates."""
        expected = self(model)
        if self._moments.has_variance and self._moments.replicates > 1:
            # Pairs from different replicates are independent: their semivariance is the variance.
            across_replicates = 1 - 1 / self._moments.replicates
            expected[-1] += (self.measured_variance(model) - expected[-1]) * across_replicates
        return expected

    def variance(self, model: Components) -> float:
        """Return the variance of the field, after its footprint and before any link."""
        kept = (cone.sill * self.kept_by_footprint(cone) for cone in cones_of(model))
        return sum(kept, noise_variance_of(model))

    def measured_variance(self, model: Components) -> float:
        """Return the variance of what is measured, which atoms make less than the field's."""
        return self.measured(self.variance(model))

    def measured(self, semivariance: float) -> float:
        """Turn a semivariance or the variance of the field into that of what is measured."""
        return semivariance if self.link is None else float(self.link(np.array([semivariance]))[0])

    def slope_of_link(self, up_to: float) -> float:
        """Return the measured semivariance over the field's, from zero `up_to` a small value.

        The field has the variance 1 under a link, and the link is nearly linear far below that.
        """
        return self.measured(up_to) / up_to

    def at_nodes(self, model: Components, nodes: slice | Ints) -> Floats:
        """Return the field's semivariance before any link, at some of the nodes."""
        _, of_noise = self._of_noise(noise_of(model))
        total = of_noise[nodes]
        for cone in cones_of(model):
            total = total + cone.sill * self._unit_cone(cone).at_nodes[nodes]
        return total

    def semivariance(self, model: Components, location: int, offsets: Array) -> Floats:
        """Return the measured semivariance at one location, for offsets on (lag, slot)."""
        terms = []
        for cone in cones_of(model):
            shape, widths = shape_and_widths(cone)
            table = self._table_for(cone.axes, widths)
            terms.append(cone.sill * table.semivariance(shape, widths, location, offsets))
        if noise_of(model):
            lags = self._moments.geometry.lags(location, offsets.astype(float))
            terms.append(Covariance(model).noise_semivariance(lags))
        total = sum(terms[1:], terms[0])
        return total if self.link is None else self.link(total)

    def kept_by_footprint(self, cone: GammaCone) -> float:
        """Return the share of a cone's sill that smoothing leaves."""
        return self._unit_cone(cone).variance

    def _unit_cone(self, cone: GammaCone) -> UnitCone:
        shape, widths = shape_and_widths(cone)
        return self._table_for(cone.axes, widths).unit_cone(shape, widths)

    def _of_noise(self, noise: list[Component]) -> tuple[Floats, Floats]:
        """Return what noise adds to the moments without a link, and to each node's semivariance."""
        # Most steps of a numerical derivative leave the noise alone, so the latest term is kept.
        fields = [vars(component) for component in noise]
        latest = self._latest_noise
        if latest is None or latest[0] != fields:
            at_nodes = Covariance(noise).noise_semivariance(self._lags)
            latest = fields, self._weights @ at_nodes[self._weighed], at_nodes
            self._latest_noise = latest
        return latest[1:]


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
