"""The interface of a Lévy basis, and the jumps by which one is simulated."""

import abc
import dataclasses

from xmstou._types import Array, Floats
from xmstou.model.part import Part
from xmstou.model.quantiles import Quantiles


@dataclasses.dataclass(frozen=True, eq=False)
class Approximation:
    """The compound Poisson basis that is simulated. Its mean and variance are exact.

    Attributes
    ----------
    intensity : float
        Jumps per unit of space-time volume.
    drift : float
        The constant part of the basis, per unit of space-time volume.
    sizes : Quantiles
        The law of a jump's size.
    threshold : float
        Jumps below this size are replaced by fewer jumps of this size; 0 if none are.
    skewness_error, kurtosis_error : float
        Simulated minus true third and fourth cumulant of the field, over the same power of its
        standard deviation.
    """

    intensity: float
    drift: float
    sizes: Quantiles = dataclasses.field(repr=False)
    threshold: float = 0.0
    skewness_error: float = 0.0
    kurtosis_error: float = 0.0


class LevyBasis(Part, abc.ABC):
    """Independent noise over space-time, described by its total in a unit volume.

    That total is called the *Lévy seed*, and has nothing to do with the seed of random numbers. It
    is infinitely divisible. So the total in any volume `v` has `v` times the Lévy seed's cumulants,
    and `v` times the log of its characteristic function.

    References
    ----------
    Rajput and Rosiński (1989), "Spectral representations of infinitely divisible processes",
    Probability Theory and Related Fields 82, 451-487.

    Barndorff-Nielsen, Benth and Veraart (2018), "Ambit Stochastics", Springer.
    """

    waves: int | None = None  # the number of waves that simulate it; None if jumps do

    @abc.abstractmethod
    def cumulant(self, order: int) -> float:
        """Return a cumulant of the seed."""

    @abc.abstractmethod
    def log_characteristic(self, theta: Floats) -> Array:
        """Return `log E[exp(i theta seed)]`."""

    @abc.abstractmethod
    def approximate(self, to_skewness: float, to_kurtosis: float) -> Approximation:
        """Return the jumps to simulate.

        The arguments are the factors that turn the seed's third and fourth cumulants into the
        field's skewness and excess kurtosis.
        """
