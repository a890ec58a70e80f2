import numpy as np
import pytest
import scipy

from xmstou.transforms import censoring
from xmstou.transforms.marginal import Marginal, atom_of

SCORES = np.random.default_rng(0).standard_normal(200_000)
POSITIVE = (0.0, np.inf)


def test_the_body_is_the_samples_and_the_tail_passes_its_maximum():
    sample = np.sort(np.exp(SCORES[:20_000]))
    marginal, scores = Marginal.of_sample(sample, POSITIVE), np.array([-2.0, 0, 1, 2, 3, 3.5])
    np.testing.assert_allclose(marginal.quantile(scores), np.exp(scores), rtol=0.08)
    assert marginal.quantile(np.array(5.5)) > sample[-1]
    assert marginal.quantile(np.array(-7.0)) >= 0
    np.testing.assert_allclose(marginal.score(marginal.quantile(scores)), scores, atol=1e-4)


def test_slightly_negative_values_leave_the_atom_at_zero():
    rain = np.maximum(SCORES - 1, 0) ** 2
    rain[:300] = -0.01 * np.abs(SCORES[:300])
    marginal = Marginal.of_sample(np.sort(rain), POSITIVE)
    assert marginal.thresholds == (pytest.approx(1, abs=0.01), np.inf)
    assert marginal.values[0] == 0


def test_an_atom_survives_any_number_of_values_that_miss_it_by_rounding():
    rain = np.maximum(SCORES + 1, 0) ** 2
    is_scattered = (rain == 0) & (np.arange(len(rain)) % 3 == 0)
    for error, atom in [(1e-6, 0.0), (1.0, None)]:
        assert atom_of(np.sort(np.where(is_scattered, error * SCORES, rain))) == atom


def test_a_share_has_two_atoms_and_rounding_makes_none():
    marginal = Marginal.of_sample(np.sort(np.clip(SCORES + 0.5, 0, 1)), (0.0, 1.0))
    assert marginal.thresholds == pytest.approx((-0.5, 0.5), abs=0.01)
    assert atom_of(np.sort(SCORES.round(1))) is None


def test_moments_equal_those_of_a_lognormal():
    marginal = Marginal.of_sample(np.sort(np.exp(SCORES)), POSITIVE)
    law = scipy.stats.lognorm(0.4, scale=np.exp(0.3))
    mean_and_deviation = marginal.moments(np.array([0.3]), np.array([0.4]))
    np.testing.assert_allclose(np.ravel(mean_and_deviation), [law.mean(), law.std()], rtol=0.015)


@pytest.mark.parametrize("thresholds", [(1.0, np.inf), (-np.inf, 0.3), (-0.5, 0.2), (2.5, np.inf)])
@pytest.mark.parametrize("complement", [1e-3, 0.2, 1.0])
def test_the_link_equals_quadrature(thresholds, complement):
    common, apart = np.meshgrid(*[np.linspace(-7, 7, 2801)] * 2, sparse=True)
    weights = scipy.special.softmax(-(common**2 + apart**2) / 2)
    middle, half = (1 - complement / 2) ** 0.5 * common, (complement / 2) ** 0.5 * apart
    change = np.clip(middle + half, *thresholds) - np.clip(middle - half, *thresholds)
    link = censoring.link(np.array([thresholds]))
    assert link(np.array(complement)) == pytest.approx((weights * change**2).sum() / 2, rel=2e-3)
