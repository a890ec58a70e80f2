"""How far a jump reaches, and how much is left of it, at a given age."""

from xmstou._jit import helper
from xmstou.simulation.jumps.tables import Shape
from xmstou.simulation.kernels.numerics import count_below, exp_minus


@helper
def radius_at(shape: Shape, age: float) -> float:
    """Return the radius of the ambit set in scaled space."""
    if shape.power == 1:
        return age
    if len(shape.ages) == 0:
        return float(age**shape.power)

    after = min(count_below(shape.ages, age, True), len(shape.ages) - 1)
    before = after - 1
    fraction = (age - shape.ages[before]) / (shape.ages[after] - shape.ages[before])
    fraction = min(fraction, 1.0)  # past the last knot, the radius stays as it is
    return float(shape.radii[before] + fraction * (shape.radii[after] - shape.radii[before]))


@helper
def decay_at(shape: Shape, scaled_age: float) -> float:
    """Return `Σ weight exp(-multiple scaled_age)`, where `scaled_age` is the rate times the age."""
    if len(shape.weights) == 1:
        return exp_minus(scaled_age)
    total = 0.0
    for term in range(len(shape.weights)):
        total += shape.weights[term] * exp_minus(shape.multiples[term] * scaled_age)
    return max(total, 0.0)  # the weights have both signs, so rounding can leave less than zero
