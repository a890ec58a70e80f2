"""A fitted mean, scale and distribution, for any times and places."""

import dataclasses

from xmstou import _checks
from xmstou.coordinates import Coordinates
from xmstou.transforms import drift
from xmstou.transforms.fitted_terms import FittedPlaces, FittedTerms
from xmstou.transforms.laws import UNBOUNDED, Law
from xmstou.transforms.local_shapes import LocalShapes
from xmstou.transforms.scaling import Scaling


@dataclasses.dataclass(frozen=True, eq=False)
class Transform:
    """All that lies between the stationary field and the data.

    It is tied to no coordinates. `at` gives the `Scaling` that applies it to an array.
    """

    law: Law
    mean: FittedTerms
    scale: FittedTerms
    places: FittedPlaces
    shapes: LocalShapes | None = None  # how the distribution departs from the pooled `law`
    declared: tuple[float, float] = UNBOUNDED  # the bounds that the data's labels gave

    @property
    def as_fitted(self) -> Scaling:
        """The scaling at the fitted times and places; NaN at places without a fit of their own."""
        law = self.law if self.shapes is None else self.shapes.as_fitted(self.law)
        return Scaling(law=law, mean=self.mean.as_fitted, scale=self.scale.as_fitted)

    @property
    def sources(self) -> list[str]:
        """The names of all covariates."""
        return list(dict.fromkeys(self.mean.terms.sources + self.scale.terms.sources))

    def without_offset(self) -> "Transform":
        """Return the transform without its drifts' effects, whose array has the data's size."""
        mean = dataclasses.replace(self.mean, as_fitted=self.mean.as_fitted._replace(offset=None))
        return dataclasses.replace(self, mean=mean)

    @property
    def bounds_if_fitted(self) -> tuple[float, float] | None:
        """The `declared` bounds if a distribution was fitted, and None if the law is normal."""
        return self.declared if self.law.has_marginal else None

    def at(self, coordinates: Coordinates, left_out: bool = False) -> Scaling:
        """Return the scaling at some coordinates. If `left_out`, no place has its own terms."""
        mean, variance_by_place = self.mean.at(self.places, coordinates, left_out)
        scale, _ = self.scale.at(self.places, coordinates, left_out, is_scale=True)
        warnings = self.mean.terms.warnings(coordinates) + self.scale.terms.warnings(coordinates)
        for message in dict.fromkeys(warnings):
            _checks.warn(message)
        mean_error = self.mean.error_variance(mean, variance_by_place)
        missing = drift.missing_variance(self.mean.terms, coordinates)
        if not self.mean.terms.shift:
            mean_error = mean_error._replace(offset=missing)
        return Scaling(
            law=self.shapes.at(self.law, coordinates, left_out) if self.shapes else self.law,
            mean=mean._replace(offset=drift.offset(self.mean.terms, coordinates)),
            scale=scale,
            mean_error=mean_error,
            shift=drift.shift(self.mean.terms, coordinates),
        )
