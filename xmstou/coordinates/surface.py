"""The plane and the sphere: what a pair of horizontal coordinates means."""

import abc
from typing import ClassVar

import numpy as np

from xmstou._types import Floats
from xmstou.coordinates import sphere

Position = tuple[Floats, Floats]  # east and north


class Surface(abc.ABC):
    """What places lie on, whether they form a grid or not.

    Attributes
    ----------
    model_axes : tuple of str
        What a model calls east and north.
    embedding : tuple of str
        What a model calls each dimension of the flat space that holds the surface.
    has_parallel_directions : bool
        Whether a direction means the same everywhere, so that advection and an angle are defined.
    """

    model_axes: ClassVar[tuple[str, str]]
    embedding: ClassVar[tuple[str, ...]]
    has_parallel_directions: ClassVar[bool]

    @abc.abstractmethod
    def cartesian(self, east: Floats, north: Floats) -> Floats:
        """Return positions in the flat space that holds the surface, along a new last axis."""

    @abc.abstractmethod
    def separation(self, start: Position, end: Position) -> tuple[Floats, Floats]:
        """Return the east and north parts of the shortest path between positions."""

    @abc.abstractmethod
    def model_lag(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return differences of `cartesian` positions as lags along the `model_axes`."""


class Plane(Surface):
    """Positions are x and y, in one unit of length."""

    model_axes = ("x", "y")
    embedding = ("x", "y")
    has_parallel_directions = True

    def cartesian(self, east: Floats, north: Floats) -> Floats:
        """Return x and y."""
        return np.stack([east, north], axis=-1)

    def separation(self, start: Position, end: Position) -> tuple[Floats, Floats]:
        """Return the differences of x and of y."""
        return end[0] - start[0], end[1] - start[1]

    def model_lag(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the vectors' x and y components."""
        return vectors[..., 0], vectors[..., 1]


class Sphere(Surface):
    """Positions are degrees on the Earth, and distances are great-circle km.

    A model fills the space around the Earth, and is read off on its surface. So its covariance is
    a function of the chord, which keeps it positive definite on the sphere.

    References
    ----------
    Gneiting (2013), Strictly and non-strictly positive definite functions on spheres,
    Bernoulli 19, 1327-1349.
    """

    model_axes = ("lon", "lat")
    embedding = ("lon", "lon", "lat")  # two axes in the equator's plane, and the polar axis
    has_parallel_directions = False

    def cartesian(self, east: Floats, north: Floats) -> Floats:
        """Return Earth-centred km."""
        return sphere.EARTH_RADIUS * sphere.unit_vectors(east, north)

    def separation(self, start: Position, end: Position) -> tuple[Floats, Floats]:
        """Return the east and north parts of the great-circle distance."""
        return sphere.separation(start[1], end[1], end[0] - start[0])

    def model_lag(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return a chord's length in the equator's plane, and its part along the polar axis."""
        return np.hypot(vectors[..., 0], vectors[..., 1]), vectors[..., 2]


PLANE = Plane()
SPHERE = Sphere()
