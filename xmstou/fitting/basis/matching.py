"""Turns an estimate into a model that can be simulated, with a basis that suits the data.

The variogram settles the first two cumulants. The field's n-th is the seed's times a volume, plus
the nugget's::

    κ_n(Y) = κ_n(L') V(n) + κ_n(nugget)

so the data's skewness and kurtosis give the seed's third and fourth.

References
----------
Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
spatio-temporal Ornstein-Uhlenbeck processes".
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import scipy

from xmstou.fitting.basis import intensity, jump_laws, second_order
from xmstou.fitting.basis.jump_laws import Cumulants, Intensities
from xmstou.fitting.estimators.problem import Problem
from xmstou.model import MSTOU, GaussianBasis, structure_of
from xmstou.model.components import (
    Components,
    cones_of,
    leader_of,
    noise_variance_of,
    nugget_of,
)

# An even plane takes its waves by FFT in space. Elsewhere each place pays for all, so has fewer.
_WAVES_ON_A_PLANE_GRID = 2**16
_WAVES_ELSEWHERE = 2**14
_SMALLEST_KURTOSIS = 0.05  # excess; that of jumps is always positive, and this little hardly shows
# A field whose mean lies further above zero than these together will not reach it.
_DEVIATIONS_TO_ZERO = 6
_JUMPS_TO_ZERO = 3
_LEAST_GAMMA_SHAPE = 1e-9  # a nugget with less is all but always zero, and is left out
_WIDEST_GAMMA_SCALE = 50  # standard deviations; the nugget's excess kurtosis is then 15,000
# The summary gives a reason if the kurtosis is so many times the one that was wanted.
_KURTOSIS_TOO_HIGH = 1.05
_KURTOSIS_TOO_LOW = 0.8
_NEAR_THE_LIMIT = 0.8  # of the greatest intensity; the laws' margins keep it from being reached

_NO_CUMULANTS = Cumulants(0.0, 0.0, 0.0, 0.0)  # of a nugget that is left out


class MatchedModel(NamedTuple):
    """A model, and a sentence on the basis that was chosen for it."""

    model: MSTOU
    basis: str


class _Nugget(NamedTuple):
    """A model's `nugget` argument, and its cumulants."""

    law: Any
    cumulants: Cumulants

    @property
    def is_gamma(self) -> bool:
        return self.cumulants.third > 0


def build(
    problem: Problem,
    estimate: Components,
    params: Mapping[str, float],
    origin: Mapping[str, float] | None,
) -> MatchedModel:
    """Return the model for an estimate, whose public parameters are `params`.

    In a sum, the leading cone has the mean, the noise and any jumps. The others are Gaussian.
    """
    model = second_order.model_of(problem, params, origin)
    if problem.options.marginal == "none" and not leader_of(estimate).footprint_length:
        model, text = _with_jumps(model, problem, estimate, params)
        if len(cones_of(estimate)) > 1:
            text += "; the other components are Gaussian"
    else:
        # The marginal gives the data's shape, so the field underneath is Gaussian. So is one
        # under a footprint with a length, which only waves can simulate.
        basis = _gaussian_basis(problem, params)
        text = f"Gaussian, as a sum of {basis.waves:,} waves" if basis.waves else "Gaussian"
        model = dataclasses.replace(model, basis=basis, nugget=nugget_of(estimate))
    for number in range(2, len(cones_of(estimate)) + 1):
        of_cone = second_order.of_cone(params, number)
        cone = second_order.model_of(problem, of_cone, origin)
        model += dataclasses.replace(cone, basis=_gaussian_basis(problem, of_cone), site_noise=None)
    return MatchedModel(model, text)


def _gaussian_basis(problem: Problem, params: Mapping[str, float]) -> GaussianBasis:
    coordinates = problem.moments.coordinates
    waves = None
    if problem.options.power == 1:  # waves serve the cone only
        is_plane_grid = coordinates.stations is None and not coordinates.in_degrees
        waves = _WAVES_ON_A_PLANE_GRID if is_plane_grid else _WAVES_ELSEWHERE
    return GaussianBasis(params["basis_mean"], params["basis_variance"], waves=waves)


def _with_jumps(
    model: MSTOU, problem: Problem, estimate: Components, params: Mapping[str, float]
) -> MatchedModel:
    """Give the model jumps and a nugget that have the data's skewness and kurtosis."""
    data = problem.moments.sums
    variance = problem.expect.variance(estimate)
    noise_variance = noise_variance_of(estimate)
    volumes = _smoothed_volumes(model, problem.expect.kept_by_footprint(leader_of(estimate)))
    seed_variance = params["basis_variance"]
    field = Cumulants(
        mean=params["basis_mean"] * volumes.mean,
        variance=variance,
        third=data.skewness * variance**1.5,
        fourth=max(data.kurtosis, _SMALLEST_KURTOSIS) * variance**2,
    )
    intensities = intensity.suitable_range(problem, leader_of(estimate))

    # Far above zero, as kelvins are, jumps either way cannot reach it and may match the data.
    mean_square_size = field.fourth / volumes.fourth / seed_variance
    jump_size = math.sqrt(max(mean_square_size, seed_variance / intensities.most))
    within_reach = _DEVIATIONS_TO_ZERO * math.sqrt(variance) + _JUMPS_TO_ZERO * jump_size
    # Beside the leading cone, only a nugget can have another law.
    has_gaussian_part = noise_variance > nugget_of(estimate) or len(cones_of(estimate)) > 1
    non_negative = data.lowest >= 0 and 0 < field.mean < within_reach and not has_gaussian_part

    most_from_jumps = seed_variance**2 / intensities.least * volumes.fourth
    nugget = _matching_nugget(
        nugget_of(estimate),
        least_scale=variance / field.mean if non_negative else 0.0,
        fourth=field.fourth - most_from_jumps if field.third > 0 else 0.0,
    )
    seed = Cumulants(
        mean=(field.mean - nugget.cumulants.mean) / volumes.mean,
        variance=seed_variance,
        third=(field.third - nugget.cumulants.third) / volumes.third,
        fourth=(field.fourth - nugget.cumulants.fourth) / volumes.fourth,
    )
    basis, jumps = jump_laws.matching(seed, intensities, non_negative)

    skewness = (basis.cumulant(3) * volumes.third + nugget.cumulants.third) / variance**1.5
    kurtosis = (basis.cumulant(4) * volumes.fourth + nugget.cumulants.fourth) / variance**2
    remarks = [
        f"{jumps}, never negative" if non_negative else jumps,
        f"skewness {skewness:.3g} (data {data.skewness:.3g}), "
        f"excess kurtosis {kurtosis:.3g} (data {data.kurtosis:.3g})",
    ]
    if nugget.is_gamma:
        remarks.append("the nugget is Gamma noise")
    if reason := _why_kurtosis_differs(kurtosis, data.kurtosis, basis.intensity, intensities):
        remarks.append(reason)
    matched = dataclasses.replace(model, basis=basis, nugget=nugget.law)
    return MatchedModel(matched, "; ".join(remarks))


def _why_kurtosis_differs(
    of_model: float, of_data: float, chosen_intensity: float, intensities: Intensities
) -> str | None:
    is_at_limit = chosen_intensity > _NEAR_THE_LIMIT * intensities.most
    if is_at_limit and of_model > _KURTOSIS_TOO_HIGH * max(of_data, _SMALLEST_KURTOSIS):
        return "a lower kurtosis would need more jumps than the grid can show"
    if of_model < _KURTOSIS_TOO_LOW * of_data:
        return "a higher kurtosis would leave too few jumps in a field of this size"
    return None


def _matching_nugget(variance: float, least_scale: float, fourth: float) -> _Nugget:
    """Return a nugget with this variance, which is normal unless it has to be Gamma.

    A Gamma law with the scale `s` has the cumulants `variance * (1 / s, 1, 2 s, 6 s²)`. It serves
    to stay above zero, for which it takes up to `variance / least_scale` of the mean, and to bring
    a `fourth` cumulant that the jumps cannot.
    """
    if variance == 0 or variance < _LEAST_GAMMA_SHAPE * least_scale**2:
        return _Nugget(0.0, _NO_CUMULANTS)
    for_fourth = math.sqrt(max(fourth, 0.0) / variance / 6)
    scale = max(least_scale, min(for_fourth, _WIDEST_GAMMA_SCALE * variance**0.5))
    if scale == 0:
        return _Nugget(variance, _NO_CUMULANTS._replace(variance=variance))
    cumulants = Cumulants(
        mean=variance / scale,
        variance=variance,
        third=2 * variance * scale,
        fourth=6 * variance * scale**2,
    )
    return _Nugget(scipy.stats.gamma(variance / scale**2, scale=scale), cumulants)


def _smoothed_volumes(model: MSTOU, kept: float) -> Cumulants:
    """Return what turns each of the seed's cumulants into the field's, under a footprint.

    The footprint keeps the share `kept` of the variance, and a power of that of each other
    cumulant. For a jump that is lost in the filter, the n-th cumulant's power is `n - 1`. For an
    edge that is slightly blurred, the third's and the fourth's are 1.5 and 1.82. Between the two
    cases the powers are interpolated, and so approximate.
    """
    volume = structure_of(model).volume
    return Cumulants(
        mean=volume(1),
        variance=volume(2) * kept,
        third=volume(3) * kept ** (2 - 0.5 * kept),
        fourth=volume(4) * kept ** (3 - 1.18 * kept),
    )
