"""How large a difference matters in each statistic of a check, and what to do if it fails."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from xmstou import _advice


class Statistic(NamedTuple):
    """How one statistic is compared.

    `tolerance` is the smallest difference that matters. If `is_ratio`, it is the logarithm of a
    ratio. Otherwise it is in the statistic's unit, which is often the local standard deviation.
    """

    tolerance: float
    is_ratio: bool = False
    cause: str = ""  # of a failure, if the model itself is the likely one
    remedies: tuple[str, ...] = ()

    def remark(self, arguments: Collection[str], patterns: int, has_seasons: bool) -> str:
        """Say why the statistic may fail, and what a fit with these `arguments` can still try.

        `patterns` is a number that `fit` accepts for the data, or 0. `has_seasons` says the same
        of `seasonal=True`.
        """
        is_idle = {
            _BY_SEASON: not has_seasons,
            _BY_PLACE: patterns < 2,  # a single series admits one
            _OSCILLATING: not patterns,
        }
        remedies = [remedy.format(patterns) for remedy in self.remedies if not is_idle.get(remedy)]
        advice = _advice.untried(remedies, arguments)
        return f"{self.cause} Try {advice}.".lstrip() if advice else self.cause or _NOTHING_LEFT


# A cause must be true of every model. What only some fits lack is said in the remedy, which is left
# out for a fit that has it.
_ONE_REGIME = "The model does not switch between kinds of weather."
_NOTHING_LEFT = "No further option of fit is known to help."
_BY_PLACE = "patterns={}, which lets correlations differ by place and be negative"
_BY_SEASON = "seasonal=True, which lets correlations change through the year"
_OSCILLATING = "patterns={}, which can oscillate"
_LONG_LAGS = "components=2, since only a sum of cones is fitted to long lags"
_OF_MARGINAL = ("marginal='local'", "a fit for each season or region")
_OF_DEPENDENCE = (_BY_PLACE, _BY_SEASON)
_A_QUARTER = float(np.log(1.25))  # as a ratio
_A_HALF = float(np.log(1.5))
_OF_SPELLS = Statistic(_A_QUARTER, is_ratio=True, cause=_ONE_REGIME, remedies=(_LONG_LAGS,))

# Shifting a distribution by a quarter of its deviation changes the chance of exceeding the median
# by 0.1, and about doubles that of a rare event. The other tolerances are about as easy to see.
STATISTICS = {
    "mean": Statistic(0.25, remedies=_OF_MARGINAL),
    "spread": Statistic(_A_QUARTER, is_ratio=True, remedies=_OF_MARGINAL),
    "low quantile": Statistic(0.25, remedies=_OF_MARGINAL),
    "high quantile": Statistic(0.25, remedies=_OF_MARGINAL),
    "lowest value": Statistic(_A_HALF, is_ratio=True, remedies=_OF_MARGINAL),
    "highest value": Statistic(_A_HALF, is_ratio=True, remedies=_OF_MARGINAL),
    "wet share": Statistic(0.05, remedies=_OF_MARGINAL),
    "dry spells": _OF_SPELLS,
    "wet spells": _OF_SPELLS,
    "hot spells": _OF_SPELLS,
    "variance of long means": Statistic(
        _A_HALF, is_ratio=True, remedies=(_LONG_LAGS, _OSCILLATING)
    ),
    "variance of the area mean": Statistic(_A_HALF, is_ratio=True, remedies=(_BY_PLACE,)),
    "skewness of changes": Statistic(
        0.5, cause="Only jumps make a model rise faster than it falls."
    ),
    "persistence": Statistic(_A_HALF, is_ratio=True, remedies=_OF_DEPENDENCE),
    "roughness": Statistic(_A_HALF, is_ratio=True, remedies=_OF_DEPENDENCE),
    "leading patterns": Statistic(0.1, remedies=(_BY_PLACE,)),
    "shares of the patterns": Statistic(_A_QUARTER, is_ratio=True, remedies=(_BY_PLACE,)),
    "distant correlations": Statistic(0.1, remedies=_OF_DEPENDENCE),
    "variance of regional means": Statistic(_A_HALF, is_ratio=True, remedies=(_BY_PLACE,)),
    "autocorrelation": Statistic(0.1, remedies=(_LONG_LAGS, _OSCILLATING)),
    "yearly maxima of totals": Statistic(_A_QUARTER, is_ratio=True, cause=_ONE_REGIME),
    "spread of seasonal totals": Statistic(
        _A_QUARTER, is_ratio=True, remedies=(_BY_SEASON, _LONG_LAGS)
    ),
    "joint extremes": Statistic(_A_QUARTER, is_ratio=True, remedies=_OF_DEPENDENCE),
}
OF_PAIRS = {
    "correlation": Statistic(
        0.1,
        cause="The variables must have the signs and the time stamps that they had in the fit.",
        remedies=(
            "auto=True, which lets their dependence change with the season and the place",
            "a fit for each season or region",
        ),
    ),
    # Between Gaussian variables, a correlation that is 0.1 higher adds about this much.
    "compound extremes": Statistic(
        0.05,
        cause="Only correlations tie the variables' extremes together. If the pair's correlation "
        "passes, take the frequency of compound events from the data.",
    ),
}
