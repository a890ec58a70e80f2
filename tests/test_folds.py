import numpy as np
import pytest

from xmstou import _folds


def held_out(folds):
    return [np.flatnonzero(fold.held_out).tolist() for fold in folds]


@pytest.mark.parametrize(("size", "count"), [(10, 5), (13, 5), (3, 5), (1, 1)])
def test_blocks_hold_out_each_item_once_and_train_on_the_rest(size, count):
    folds = _folds.blocks(size, count)
    assert len(folds) == count
    assert [item for items in held_out(folds) for item in items] == list(range(size))
    assert np.ptp([len(items) for items in held_out(folds)]) <= 1
    assert all((fold.training != fold.held_out).all() for fold in folds)


def test_an_item_of_no_group_is_only_trained_on():
    folds = _folds.by_group(np.array([1, -1, 0, 1]), 2)
    assert held_out(folds) == [[2], [0, 3]]
    assert all(fold.training[1] for fold in folds)


def test_an_index_lies_in_the_block_that_covers_its_start():
    assert _folds.block_of(np.arange(7), 7, 3).tolist() == [0, 0, 0, 1, 1, 2, 2]


def test_training_sums_have_nothing_of_their_own_fold():
    sums = np.array([[1.0, 1e20], [2.0, 1.0], [4.0, 2.0]])
    assert _folds.training_sums(sums).tolist() == [[6, 3], [5, 1e20], [3, 1e20]]
