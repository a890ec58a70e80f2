"""What the Monte Carlo studies share."""

import os
import warnings

import dask.bag
import pandas as pd

import xmstou as xm

SEED = 1_000_000  # the estimator was developed on seeds below this


def each(function, cases, *arguments):
    """Return the rows that `function(case, *arguments)` yields for each case, from all cores."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    by_case = (
        dask.bag.from_sequence(cases, 1).map(_quietly, function, arguments).compute(chunksize=1)
    )
    return pd.DataFrame([row for rows in by_case for row in rows])


def show(table):
    print(table.to_string(), end="\n\n", flush=True)


def _quietly(case, function, arguments):
    with warnings.catch_warnings(), dask.config.set(scheduler="sync", num_workers=1):
        warnings.simplefilter("ignore", xm.XmstouWarning)
        return list(function(case, *arguments))
