"""The one function that maps blocks over Dask."""

import dask.array
import numpy as np
import pytest

from xmstou import _blocks

VALUES = np.arange(7.0 * 9).reshape(7, 9)
CHUNKS = ((2, 5), (4, 4, 1))


def test_each_block_gets_its_place_its_chunk_and_what_is_shared():
    def function(where, chunk, table, factor):
        return factor * chunk + table[where]

    lazy = dask.array.from_array(VALUES, CHUNKS)
    arguments = _blocks.PerBlock(), lazy, _blocks.shared(VALUES**2), 3.0
    result = _blocks.map_blocks(function, *arguments, chunks=CHUNKS, dtype=float)
    np.testing.assert_array_equal(result.compute(), 3 * VALUES + VALUES**2)


@pytest.mark.parametrize("source_chunks", [-1, 1, (3, 2), ((3, 0, 4), (9,))])
def test_a_halo_holds_the_entries_within_reach_whatever_the_chunks(source_chunks):
    columns = np.array([0, 1, 5, 8])

    def reach(where):
        return slice(max(where[0].start - 1, 0), where[0].stop + 1), columns

    def function(where, halo):
        rows, picked = halo.selection
        np.testing.assert_array_equal(halo.values, VALUES[rows][:, picked])
        return np.full(VALUES[where].shape, halo.values.sum())

    halo = _blocks.Halo(dask.array.from_array(VALUES, source_chunks), reach)
    result = _blocks.map_blocks(function, _blocks.PerBlock(), halo, chunks=CHUNKS, dtype=float)
    by_rows = [VALUES[:3, columns].sum()] * 2 + [VALUES[1:, columns].sum()] * 5
    np.testing.assert_array_equal(result.compute()[:, 0], by_rows)
