"""A law with atoms gives back the pooled distribution, however its seasons differ."""

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

from xmstou.transforms.marginal import Marginal


@pytest.mark.filterwarnings("ignore::xmstou.XmstouWarning")
@pytest.mark.parametrize("marginal", ["empirical", "local"])
@pytest.mark.parametrize("sign", [1, -1], ids=["a lower atom", "an upper atom"])
def test_a_stormy_season_does_not_stretch_the_pooled_tail(marginal, sign):
    random = np.random.default_rng(0)
    times = pd.date_range("1950", periods=20_000)
    summer = (1 - np.cos(2 * np.pi * times.day_of_year.values / 365.25)) / 2
    is_wet = random.random(len(times)) < 0.3 - 0.2 * summer
    rain = is_wet * random.gamma(2, 1 + 4 * summer**2)
    data = xr.DataArray(sign * rain, {"time": times})
    fit = data.mstou.fit(mean=["year"], scale=["year"], marginal=marginal, progress=False)

    # Each day's chance to exceed a value follows from the value of the field there.
    pooled = Marginal.of_sample(np.sort(rain), (0, np.inf))
    scaling = fit._record.process.transform.as_fitted
    for chance in (1e-2, 1e-3, 1e-5):
        value = sign * pooled.quantile(-scipy.special.ndtri(chance))
        z = scaling.latent(np.full((len(times), 1, 1, 1), value)).z
        assert scipy.special.ndtr(-sign * z).mean() == pytest.approx(chance, rel=0.1)
