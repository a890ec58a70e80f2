"""The rule that chooses between candidates by their held-out scores."""

import numpy as np
import pytest

from xmstou._choice import choose


def share_chosen(gains):
    return np.mean([choose({False: each, True: 0 * each}) for each in gains])


@pytest.mark.parametrize("folds", [5, 10, 100])
def test_chance_alone_rarely_wins_and_a_clear_gain_does(folds):
    noise = np.random.default_rng(0).normal(size=(1000, folds))
    assert share_chosen(noise) < 0.12
    assert share_chosen(noise + 6 / folds**0.5) > 0.85


def test_a_large_gain_in_one_fold_does_not_hide_itself():
    gains = np.array([0.3, -0.5, 0.2, 90.0, -0.1, 0.4, -0.2, 0.1])
    assert choose({"plain": gains, "local": 0 * gains}) == "local"


def test_the_first_candidate_wins_ties_and_the_best_wins_among_those_that_gain():
    level = np.arange(10.0)
    assert choose({"first": level, "equal": level, "worse": level + 1}) == "first"
    assert choose({"first": level, "better": level - 1, "best": level - 2}) == "best"
