"""The detector finds cycles that are there, and seldom any in noise of short or long memory."""

import numpy as np
import pytest
import scipy

from xmstou.series import cycles

FRAMES = 240  # ten days of hours
TURNS = np.arange(FRAMES) / 24  # in days
RECORDS = 400  # enough to tell 1% of false alarms from 3%
LAGS = np.arange(FRAMES)
CORRELATIONS = {
    "white": 1.0 * (LAGS == 0),
    "short": 0.8**LAGS,
    "long": (1.0 + LAGS) ** -0.3,
}


def noise(memory, places, shared, records=RECORDS):
    """Records of variance 1 on (time, place). All places have the part `shared` in common."""
    random = np.random.default_rng(0)
    factor = np.linalg.cholesky(scipy.linalg.toeplitz(CORRELATIONS[memory]))
    local = random.standard_normal((records, FRAMES, places))
    common = random.standard_normal((records, FRAMES, 1))
    return factor @ ((1 - shared) ** 0.5 * local + shared**0.5 * common)


def weigh(series):
    return cycles.weigh_cycle_in_sums(series, np.ones_like(series), TURNS)


@pytest.mark.parametrize("memory", CORRELATIONS)
@pytest.mark.parametrize(("places", "shared"), [(1, 0.0), (16, 0.0), (16, 0.5), (16, 1.0)])
def test_false_alarms_are_as_rare_as_promised(memory, places, shared):
    records = noise(memory, places, shared)
    of_period = sum(weigh(series).matters(0.0) for series in records)
    lines = cycles.strongest_lines(records.swapaxes(1, 2), 0.01)

    def most_by_chance(level):
        return scipy.stats.binom.ppf(0.999, RECORDS, level)

    assert of_period <= most_by_chance(0.005)
    assert np.count_nonzero(lines) <= most_by_chance(0.01)


def test_at_one_place_the_chance_is_that_of_the_classical_f_test():
    series = noise("white", 1, 0.0, records=1)[0] + 0.2 * np.cos(2 * np.pi * TURNS)[:, None]
    power = np.abs(np.fft.rfft(series[:, 0])) ** 2
    beside = power[np.r_[4:10, 11:17]]
    expected = scipy.stats.f.sf(power[10] / beside.mean(), 2, 2 * len(beside))
    assert weigh(series).pvalue == pytest.approx(expected, rel=1e-9)


def test_many_places_show_a_cycle_that_one_cannot():
    records = noise("white", 100, 0.0, records=20) + 0.2 * np.cos(2 * np.pi * TURNS)[:, None]
    assert all(weigh(series).matters(0.0) for series in records)
    assert sum(weigh(series[:, :1]).matters(0.0) for series in records) < 10


@pytest.mark.parametrize("memory", CORRELATIONS)
def test_a_cycle_gives_the_variance_of_its_first_harmonic_and_its_line(memory):
    phases = 2 * np.pi * (TURNS[:, None] + np.linspace(0, 1, 40))
    series = noise(memory, 40, 0.0, records=1)[0] + 2 * np.cos(phases) + np.sin(3 * phases)
    assert weigh(series).variance == pytest.approx(2**2 / 2, rel=0.05)
    assert cycles.strongest_lines(series.T[None], 0.01) == FRAMES // 24


def test_regions_weigh_as_much_as_they_have_values():
    counts = np.tile([30.0, 10.0, 0.0], (FRAMES, 1))
    means = 5 + np.cos(2 * np.pi * TURNS)[:, None] * [1.0, 3.0, 100.0]
    finding = cycles.weigh_cycle_in_sums(counts * means, counts, TURNS)
    assert finding.variance == pytest.approx(0.75 * 1 / 2 + 0.25 * 9 / 2)
