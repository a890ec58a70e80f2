"""What the Monte Carlo studies share."""

import os
import warnings

import dask.bag
import pandas as pd

import xmstou as xm

FIRST_SEED = 1_000_000  # the estimator was tuned on seeds below this


def repeat(function, count, *arguments):
    """Return a row of `function(seed, *arguments)` for each of `count` seeds, from all cores."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seeds = dask.bag.from_sequence(
        range(FIRST_SEED, FIRST_SEED + count), npartitions=os.cpu_count()
    )
    return pd.DataFrame(seeds.map(_quietly, function, arguments).compute(chunksize=1))


def _quietly(seed, function, arguments):
    with warnings.catch_warnings(), dask.config.set(scheduler="sync", num_workers=1):
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return function(seed, *arguments)
