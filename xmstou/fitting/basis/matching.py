"""Turns an estimate into a model that can be simulated, with a basis that suits the data.

The fit gives the first two cumulants. The n-th cumulant of the field `Y` is that of the Lévy seed
`L'` (the basis on a set of unit volume) times a volume `V(n)`, plus that of the nugget::

    κ_n(Y) = κ_n(L') V(n) + κ_n(nugget)

So the data's skewness and kurtosis give the seed's third and fourth cumulants. The Lévy seed has
nothing to do with the seed of random numbers.

References
----------
Nguyen and Veraart, "Bridging between short-range and long-range dependence with mixed
spatio-temporal Ornstein-Uhlenbeck processes".
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import scipy

from xmstou.fitting.basis import intensity, jump_laws, second_order
from xmstou.fitting.basis.jump_laws import Cumulants, Intensities
from xmstou.fitting.estimators.problem import Problem
from xmstou.model import MSTOU, leading_field_of
from xmstou.model.components import (
    Components,
    cones_of,
    leader_of,
    noise_variance_of,
    nugget_of,
)

_SMALLEST_KURTOSIS = 0.05  # jumps always have some excess kurtosis, and so little hardly shows
_LEAST_GAMMA_SHAPE = 1e-9  # with a smaller shape a nugget is nearly always zero, and is left out
_WIDEST_GAMMA_SCALE = 50  # standard deviations; the nugget's excess kurtosis is then 15,000


class MatchedModel(NamedTuple):
    """A model, and a sentence on the basis that was chosen for it."""

    model: MSTOU
    basis: str


def build(
    problem: Problem,
    estimate: Components,
    params: Mapping[str, float],
    origin: Mapping[str, float] | None,
) -> MatchedModel:
    """Return the model for an estimate, whose public parameters are `params`.

    In a sum, the leading cone has the mean, the noise and any jumps. The others are Gaussian.
    """
    model = second_order.model_of(problem, leader_of(estimate).axes, params, origin)
    if problem.options.marginal == "none" and not leader_of(estimate).footprint_length:
        model, text = _with_jumps(model, problem, estimate, params)
        if len(cones_of(estimate)) > 1:
            text += "; the other components are Gaussian"
    else:
        # A marginal gives the data's distribution, so the field underneath stays Gaussian. A field
        # whose footprint has a length stays Gaussian too, since only waves can simulate it.
        waves = model.basis.waves
        text = f"Gaussian, as a sum of {waves:,} waves" if waves else "Gaussian"
        model = dataclasses.replace(model, nugget=_own_nugget(problem, estimate))
    for number, fitted in enumerate(cones_of(estimate)[1:], start=2):
        of_cone = second_order.of_cone(params, number)
        cone = second_order.model_of(problem, fitted.axes, of_cone, origin)
        model += dataclasses.replace(cone, site_noise=None)
    return MatchedModel(model, text)


def _own_nugget(problem: Problem, estimate: Components) -> float:
    """Return the field's nugget, without the known noise of the observations."""
    return nugget_of(estimate) - problem.options.known_noise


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

    # Non-negative data get only upward jumps, unless they lie so far above zero (as kelvins do)
    # that no downward jumps could reach it: more than six standard deviations and three jumps.
    mean_square_size = field.fourth / volumes.fourth / seed_variance
    jump_size = math.sqrt(max(mean_square_size, seed_variance / intensities.most))
    within_reach = 6 * math.sqrt(variance) + 3 * jump_size
    # Site noise and further cones are always Gaussian, and so can make the field negative.
    has_gaussian_part = noise_variance > nugget_of(estimate) or len(cones_of(estimate)) > 1
    non_negative = data.lowest >= 0 and 0 < field.mean < within_reach and not has_gaussian_part

    most_from_jumps = seed_variance**2 / intensities.least * volumes.fourth
    nugget = _matching_nugget(
        _own_nugget(problem, estimate),
        least_scale=variance / field.mean if non_negative else 0.0,
        fourth=field.fourth - most_from_jumps if field.third > 0 else 0.0,
    )
    seed = Cumulants(
        mean=(field.mean - nugget.mean) / volumes.mean,
        variance=seed_variance,
        third=(field.third - nugget.third) / volumes.third,
        fourth=(field.fourth - nugget.fourth) / volumes.fourth,
    )
    basis, jumps = jump_laws.matching(seed, intensities, non_negative)

    skewness = (basis.cumulant(3) * volumes.third + nugget.third) / variance**1.5
    kurtosis = (basis.cumulant(4) * volumes.fourth + nugget.fourth) / variance**2
    remarks = [
        f"{jumps}, never negative" if non_negative else jumps,
        f"skewness {skewness:.3g} (data {data.skewness:.3g}), "
        f"excess kurtosis {kurtosis:.3g} (data {data.kurtosis:.3g})",
    ]
    nugget_law = nugget.variance
    if nugget.third > 0:
        scale = nugget.variance / nugget.mean
        nugget_law = scipy.stats.gamma(nugget.mean / scale, scale=scale)
        remarks.append("the nugget is Gamma noise")
    if reason := _why_kurtosis_differs(kurtosis, data.kurtosis, basis.intensity, intensities):
        remarks.append(reason)
    matched = dataclasses.replace(model, basis=basis, nugget=nugget_law)
    return MatchedModel(matched, "; ".join(remarks))


def _why_kurtosis_differs(
    of_model: float, of_data: float, chosen_intensity: float, intensities: Intensities
) -> str | None:
    """Return the summary's reason, if the model's kurtosis is 5% too high or 20% too low."""
    # The margins in `jump_laws` stop a little short of the greatest intensity.
    is_at_limit = chosen_intensity > 0.8 * intensities.most
    if is_at_limit and of_model > 1.05 * max(of_data, _SMALLEST_KURTOSIS):
        return "a lower kurtosis would need more jumps than the grid can show"
    if of_model < 0.8 * of_data:
        return "a higher kurtosis would leave too few jumps in a field of this size"
    return None


def _matching_nugget(variance: float, least_scale: float, fourth: float) -> Cumulants:
    """Return the cumulants of a nugget with this variance, which is normal or else Gamma.

    A Gamma law with the scale `s` has the cumulants `variance * (1 / s, 1, 2 s, 6 s²)`. It is used
    for two purposes. With a positive `least_scale`, the nugget must never be negative, and its mean
    is at most `variance / least_scale`. With a positive `fourth`, it supplies the part of the
    fourth cumulant that the jumps cannot.
    """
    if variance == 0 or variance < _LEAST_GAMMA_SHAPE * least_scale**2:
        return Cumulants(0.0, 0.0, 0.0, 0.0)
    for_fourth = math.sqrt(max(fourth, 0.0) / variance / 6)
    scale = max(least_scale, min(for_fourth, _WIDEST_GAMMA_SCALE * variance**0.5))
    return Cumulants(
        mean=variance / scale if scale else 0.0,
        variance=variance,
        third=2 * variance * scale,
        fourth=6 * variance * scale**2,
    )


def _smoothed_volumes(model: MSTOU, kept: float) -> Cumulants:
    """Return the factors that turn the seed's cumulants into the field's, under a footprint.

    The footprint keeps the share `kept` of the variance, and `kept**p` of a higher cumulant. If the
    jumps are much smaller than the footprint, `p = n - 1` for the n-th cumulant. If it only blurs
    their edges slightly, `p` is 1.5 for the third and 1.82 for the fourth. Between these two cases
    `p` is interpolated, and so is approximate.
    """
    volume = leading_field_of(model).volume
    return Cumulants(
        mean=volume(1),
        variance=volume(2) * kept,
        third=volume(3) * kept ** (2 - 0.5 * kept),
        fourth=volume(4) * kept ** (3 - 1.18 * kept),
    )
