"""What the layers above need to know of a model, beyond the arguments that users give it."""

import dataclasses

from xmstou._types import Floats
from xmstou.model.ambits.base import Metric
from xmstou.model.integrals import Kernel


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A field as an isotropic kernel at rest in scaled space, and the map to that space.

    Attributes
    ----------
    kernel : Kernel
        How one jump acts as it ages.
    metric : Metric
        The map from the model's units to scaled space.
    axes : tuple of str
        The name of each space dimension. On the globe, ``"lon"`` names both equatorial ones.
    velocity : ndarray
        The advection along each of them, in the model's units.
    """

    kernel: Kernel
    metric: Metric
    axes: tuple[str, ...]
    velocity: Floats

    def volume(self, order: int) -> float:
        """Return the factor that turns a cumulant of the Lévy seed into that of the field."""
        return self.kernel.volume(order) * float(self.metric.scales.prod())
