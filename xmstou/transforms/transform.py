"""A fitted mean, scale and distribution, for any times and places."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from xmstou import _checks
from xmstou._types import Bools, Floats
from xmstou.coordinates import Coordinates
from xmstou.series.regression import Design
from xmstou.transforms.interpolation import Interpolator
from xmstou.transforms.laws import Law
from xmstou.transforms.scaling import Expansion, Scaling
from xmstou.transforms.terms import Terms

_SAME_PLACE = 1e-6  # of the largest coordinate: single precision, with some room


class Places(NamedTuple):
    """Where a transform was fitted: Cartesian points on (y, x, axis), at some levels."""

    points: Floats
    unit: str | None
    levels: Floats
    level_unit: str | None

    @classmethod
    def of(cls, coordinates: Coordinates) -> "Places":
        """Return the places of the data."""
        level = coordinates.level
        return cls(
            coordinates.positions(),
            coordinates.geometry.unit,
            coordinates.levels(None),
            level.unit if level else None,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    """A mean or a scale: its terms, their coefficients, and the covariates at the fitted places.

    Both lie on (z, y, x, term). Coefficients are NaN where unknown; one set may serve all places.
    """

    terms: Terms
    coefficients: Floats
    covariates: Floats
    basis: Floats  # the functions of time at the fitted times, on (time, term)

    @property
    def design(self) -> Design:
        """The regression that was fitted."""
        return Design(self.basis, self.covariates, self.terms.by_place)

    @property
    def is_uniform(self) -> bool:
        """Whether all places are alike."""
        return self.coefficients[..., 0].size == 1

    def at(
        self, places: Places, coordinates: Coordinates, left_out: bool
    ) -> tuple[Expansion, Floats]:
        """Return the surface at some coordinates, and the variance of its error there."""
        basis = self.terms.basis(coordinates)
        if self.is_uniform:
            return Expansion(basis, self.coefficients), np.zeros((1, 1, 1))
        points, covariates = coordinates.positions(places.unit), self.terms.covariates(coordinates)
        found = np.zeros((*coordinates.shape[1:], basis.shape[1] + 1))
        for level, shares in enumerate(_shares_of_levels(places, coordinates)):
            for source in np.flatnonzero(shares):
                on_level = self._on_level(places, int(source), points, covariates[level], left_out)
                found[level] += shares[source] * on_level
        return Expansion(basis, np.ascontiguousarray(found[..., :-1])), found[..., -1]

    def _on_level(
        self, places: Places, level: int, points: Floats, covariates: Floats, left_out: bool
    ) -> Floats:
        """The coefficients, and last the variance of their error, on (y, x, ...)."""
        fitted = ~np.isnan(self.coefficients[level, ..., 0] + places.points[..., 0])
        found = np.full((*points.shape[:2], self.coefficients.shape[-1] + 1), np.nan)
        if not fitted.any():
            return found
        full, placed = self._interpolators(places, level, fitted), ~np.isnan(points[..., 0])
        known, doubt = full[0].coefficients, np.zeros(fitted.sum())
        if left_out and len(known) > 1:
            known, doubt = full[0].from_the_others()
        own = np.column_stack([known, doubt])
        if np.array_equal(points, places.points, equal_nan=True):  # two may share a place
            found[fitted] = own
        else:
            distance, nearest = full[0].tree.query(points[placed])
            same = distance <= _SAME_PLACE * np.abs(full[0].points).max()
            found[placed] = np.where(same[:, None], own[nearest], np.nan)
        new, described = placed & np.isnan(found[..., 0]), ~np.isnan(covariates).any(axis=-1)
        if (new & described).any():
            chosen = new & described
            found[chosen] = np.column_stack(full[0].at(points[chosen], covariates[chosen]))
        if (chosen := new & ~described).any():
            _checks.warn(
                f"The fit has the covariates {list(self.terms.in_space)}, which {chosen.sum():,} "
                "new places lack. There its levels are interpolated without them. Assign them as "
                "coordinates to use them."
            )
            found[chosen] = np.column_stack(full[1].at(points[chosen], covariates[chosen, :0]))
        return found

    @functools.cached_property
    def _known(self) -> dict[int, tuple[Interpolator, Interpolator]]:
        return {}

    def _interpolators(
        self, places: Places, level: int, fitted: Bools
    ) -> tuple[Interpolator, Interpolator]:
        """One with the covariates, and one without."""
        if level not in self._known:
            known = places.points[fitted], self.coefficients[level][fitted]
            covariates = self.covariates[level][fitted]
            both = Interpolator(*known, covariates), Interpolator(*known, covariates[:, :0])
            self._known[level] = both
        return self._known[level]


@dataclasses.dataclass(frozen=True, eq=False)
class Transform:
    """All that lies between the stationary field and the data."""

    law: Law
    mean: Surface
    scale: Surface
    places: Places

    @property
    def as_fitted(self) -> Scaling:
        """The scaling at the fitted times and places; NaN at places without a fit of their own."""
        mean = Expansion(self.mean.basis, self.mean.coefficients)
        scale = Expansion(self.scale.basis, self.scale.coefficients)
        return Scaling(self.law, mean, scale)

    def at(self, coordinates: Coordinates, left_out: bool = False) -> Scaling:
        """Return the scaling at some coordinates. If `left_out`, no place has its own terms."""
        mean, doubt = self.mean.at(self.places, coordinates, left_out)
        return Scaling(self.law, mean, self.scale.at(self.places, coordinates, left_out)[0], doubt)


def _shares_of_levels(places: Places, coordinates: Coordinates) -> Floats:
    """The weights of linear interpolation, on (wanted level, fitted level)."""
    if len(places.levels) == 1:
        return np.ones((coordinates.shape[1], 1))
    wanted, known = coordinates.levels(places.level_unit), places.levels
    slack = 1e-6 * np.ptp(known)
    if coordinates.level is None or not known[0] - slack <= min(wanted) <= max(wanted) <= (
        known[-1] + slack
    ):
        raise ValueError(
            f"The mean and the scale were fitted at levels from {known[0]:g} to {known[-1]:g}. "
            "Give levels within that range."
        )
    return np.column_stack([np.interp(wanted, known, row) for row in np.eye(len(known))])
