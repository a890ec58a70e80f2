"""The spatio-temporal continuous autoregressive field."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from xmstou import _checks
from xmstou._types import Floats
from xmstou.model.ambits import AmbitSet
from xmstou.model.bases import LevyBasis
from xmstou.model.field import RandomField
from xmstou.model.integrals import Kernel
from xmstou.model.rates import FixedRate

_HIGHEST_ORDER = 64  # a round limit, so that a stored model cannot make finding the roots slow


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CAR(RandomField):
    """A CAR(p) field: a weighted sum of `p` STOU fields that share their jumps.

    With `-λ_i` the eigenvalues, a unit jump's effect at the age `w` is
    ``Σ_i exp(-λ_i w) / Π_{j≠i} (λ_j - λ_i)``. CAR fields add, to each other and to MSTOU fields.

    Parameters
    ----------
    ndim : int
        The number of space dimensions.
    coefficients : sequence of float
        The paper's ``a_1 ... a_p``, with ``a_i`` in inverse time units to the power `i`. The
        roots of ``z**p + a_1 * z**(p - 1) + ... + a_p`` must be real, negative and distinct.
    ambit, basis
        The ambit set and the Lévy basis. The keyword arguments of `MSTOU` apply too.

    References
    ----------
    Brockwell (2001), "Lévy-driven CARMA processes", Annals of the Institute of Statistical
    Mathematics 53(1), 113-124.

    Examples
    --------
    >>> xm.CAR(1, [3, 2], xm.Cone(c=1), xm.GaussianBasis(0, 1)).eigenvalues
    array([-1., -2.])
    """

    ndim: int
    coefficients: Sequence[float]
    ambit: AmbitSet
    basis: LevyBasis

    def __post_init__(self) -> None:
        given = np.atleast_1d(self.coefficients)
        self._set(coefficients=tuple(_checks.finite("Each coefficient", a) for a in given))
        if not 1 <= len(self.coefficients) <= _HIGHEST_ORDER:
            raise ValueError(f"A CAR field needs from 1 to {_HIGHEST_ORDER} coefficients.")
        super().__post_init__()

    @property
    def eigenvalues(self) -> Floats:
        """The roots of the autoregressive polynomial, slowest first, in inverse time units."""
        return np.sort(np.roots([1.0, *self.coefficients]).real)[::-1]

    @functools.cached_property
    def _kernel(self) -> Kernel:
        roots = np.roots([1.0, *self.coefficients])
        rates = -self.eigenvalues
        are_real_and_stable = not np.iscomplexobj(roots) and rates[0] > 0
        weights = _partial_fractions(rates) if are_real_and_stable else None
        if weights is None:
            raise ValueError(
                "A CAR field needs real, negative and distinct eigenvalues, but these coefficients "
                f"give {np.round(roots, 4).tolist()}. numpy.poly(eigenvalues)[1:] gives valid ones."
            )
        return Kernel(
            ndim=self.ndim,
            rate=FixedRate(rates[0]),
            ambit=self.ambit,
            weights=tuple(weights),
            multiples=tuple(rates / rates[0]),
        )


def _partial_fractions(rates: Floats) -> Floats | None:
    """Return the weight of each of the kernel's exponentials; None if the rates are too close."""
    gaps = rates - rates[:, None]
    np.fill_diagonal(gaps, 1.0)
    if not gaps.all():
        return None
    weights = 1 / gaps.prod(axis=1)
    # The terms' integrals, `weight / rate`, add up to one over the product of the rates.
    cancellation = np.abs(weights / rates).sum() * rates.prod()
    # The terms cancel if two eigenvalues are close. Past this factor, too few digits are left.
    return weights if cancellation < 1e4 else None
