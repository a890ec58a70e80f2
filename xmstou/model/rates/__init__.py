"""Laws of the decay rate."""

from xmstou.model import distributions
from xmstou.model.rates.base import RateLaw
from xmstou.model.rates.continuous import ContinuousRate
from xmstou.model.rates.discrete import DiscreteRates
from xmstou.model.rates.fixed import FixedRate
from xmstou.model.rates.gamma import GammaRate

__all__ = ["DiscreteRates", "FixedRate", "GammaRate", "RateLaw", "as_rate_law"]


def as_rate_law(value: object) -> RateLaw:
    """Return `value` as a rate law, wrapping a frozen scipy distribution."""
    if isinstance(value, RateLaw):
        return value
    if not distributions.is_distribution(value):
        raise TypeError(
            "rate must be a GammaRate, FixedRate, DiscreteRates or a frozen scipy.stats "
            f"distribution; not {value!r}."
        )
    law = distributions.checked("rate", value)
    if distributions.is_discrete(law):
        rates, weights = distributions.atoms(law)
        return DiscreteRates(rates.tolist(), weights.tolist())
    return ContinuousRate(law)
