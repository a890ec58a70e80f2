"""The expected periodogram and the fits to it, against dense matrices and SciPy's optimiser."""

import numpy as np
import pytest
import scipy

from tests.series_with_memory import arfima, fractional_correlation
from xmstou.memory import candidates, detrending, spectrum
from xmstou.memory.posterior import Posterior
from xmstou.memory.spectrum import Spectrum
from xmstou.memory.timeline import Timeline

FRAMES = 400
TIME = np.arange(float(FRAMES))
BANDS = spectrum.bands_for(FRAMES)
CANDIDATES = candidates.for_record(FRAMES, 10)
MASKS = {
    "whole": np.ones(FRAMES, bool),
    "scattered gaps": np.random.default_rng(0).random(FRAMES) > 0.3,
    "one outage": abs(TIME - 150) > 50,
}


def residuals(series):
    return detrending.residuals(series[:, None], Timeline(TIME, np.zeros(0)))


def spectrum_and_correlation(name):
    index = np.argmin(abs(CANDIDATES.d - 0.325))
    if name == "fractional noise":
        return CANDIDATES.bases[1, index, 0], fractional_correlation(FRAMES - 1, 0.825)
    k = 1 - 2 * 0.325
    beta = (k + 1) * 0.25 * np.exp(16 * 0.125)
    return CANDIDATES.bases[2, index, 16], (1 + TIME / beta) ** -k


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("name", ["fractional noise", "Gamma rates"])
def test_the_expected_power_and_the_slopes_variance_are_those_of_the_covariance(name, mask):
    density, correlation = spectrum_and_correlation(name)
    known = MASKS[mask]
    covariance = scipy.linalg.toeplitz(correlation)
    design = np.column_stack([TIME**0, TIME]) * known[:, None]
    solver = np.linalg.pinv(design)
    transform = np.fft.rfft(np.diag(known) - design @ solver, axis=0)[1 : FRAMES // 2]
    power = np.einsum("jt,jt->j", transform @ covariance, transform.conj()).real / known.sum()
    by_band = np.add.reduceat(power, BANDS.starts) / BANDS.sizes

    noise = np.random.default_rng(1).standard_normal((1, FRAMES))
    remainder = residuals(np.where(known, noise, np.nan))
    ratios = by_band / (Spectrum.from_residuals(remainder).mixing[0] @ density)
    scale = np.median(ratios)  # the tables leave out some variance of the very lowest frequencies
    np.testing.assert_allclose(ratios[:6], scale, rtol=0.15)  # detrending is only approximated
    np.testing.assert_allclose(ratios[6:], scale, rtol=0.03)
    variance = spectrum.variance_by_cell(remainder.slope_weights)[0, 0] @ density
    assert scale * variance == pytest.approx(solver[1] @ covariance @ solver[1], rel=0.05)


def test_the_weights_are_those_of_a_general_optimiser():
    remainder = residuals(arfima(np.random.default_rng(0), 1, FRAMES, 0.2, 0.9, -0.4))
    measured = Spectrum.from_residuals(remainder)
    power = measured.power[0]
    freedom = measured.freedom[0] / (1 + 0.01**2 * measured.freedom[0])
    turn = np.exp(1j * BANDS.cells)

    def deviance(coefficients, d):
        density = abs(1 - turn) ** (-2 * d) / abs(1 - np.polyval([*coefficients, 0], turn)) ** 2
        ratios = power / (measured.mixing[0] @ density)
        return -2 * freedom @ np.log(ratios / np.average(ratios, weights=freedom))

    indices = np.flatnonzero((CANDIDATES.d > 0) & (CANDIDATES.d < 0.4))
    least = [scipy.optimize.minimize(deviance, [-0.3, 0.8], d).fun for d in CANDIDATES.d[indices]]
    of_ar_2 = -2 * np.log(Posterior.from_residuals(remainder).weights[0, 6, indices])
    np.testing.assert_allclose(np.diff(of_ar_2), np.diff(least), atol=0.05)
