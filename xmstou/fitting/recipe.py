"""How data are standardised before a fit, so that the bootstrap can do it again."""

from typing import Any, NamedTuple

from xmstou._types import Floats
from xmstou.fitting.moments.expected import Preparation
from xmstou.series.regression import Design
from xmstou.transforms import Scaling, Transform, estimation
from xmstou.transforms.scaling import Expansion


class Recipe(NamedTuple):
    """A fitted transform with its functions of time at the data's own times."""

    transform: Transform
    bases: tuple[Floats, Floats]  # of the mean and of the scale
    empirical: bool

    @property
    def scaling(self) -> Scaling:
        """The transform on the data's raster. It is NaN at places without a fit of their own."""
        law, mean, scale = self.transform.law, self.transform.mean, self.transform.scale
        of_mean, of_scale = self.bases
        return Scaling(
            law, Expansion(of_mean, mean.coefficients), Expansion(of_scale, scale.coefficients)
        )

    def repeated_on(self, field: Floats) -> tuple[Any, Preparation]:
        """Put a field into the data's scale, and standardise it anew, as the data were."""
        values, surfaces = self.scaling.restore(field), (self.transform.mean, self.transform.scale)
        mean, scale = (
            Design(basis, surface.covariates, surface.terms.by_place)
            for basis, surface in zip(self.bases, surfaces, strict=True)
        )
        sample = estimation.Sample.of(values)
        law = estimation.first_law(sample, self.empirical)
        scaling = estimation.estimate(values, sample, law, mean, scale, self.empirical).scaling
        return scaling.measured(values), Preparation(mean, estimation.link_of(scaling, sample))
