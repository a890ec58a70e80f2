import os

# The tests run in parallel processes; a linear algebra pool in each would only fight them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import dask
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def nothing_computes():
    """A context in which any Dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def keep_chunks(monkeypatch):
    """Stop small chunks from being merged, so that small arrays exercise the whole graph."""
    monkeypatch.setattr("xmstou.variograms.graph.POINTS_PER_CHUNK", 1)
