"""Bounds on the width of intervals. Coverage alone would pass an endless one."""

import numpy as np
import scipy


def assert_width_suits_scatter(estimates, lower, upper, most):
    """Check that 95% intervals are at `most` so many times as wide as the estimates scatter."""
    needed = 2 * 1.96 * scipy.stats.iqr(estimates, scale="normal")
    assert np.median(upper - lower) < most * needed


def assert_brief_bootstrap_suits_error(fit, name):
    """Check the range of three replicates, which is a 50% interval, against the standard error."""
    ends = fit.conf_int(0.5, replicates=3).loc[name]
    in_errors = (ends - fit.params[name]) / fit.standard_errors[name]
    # Three normal draws span a tenth of a deviation or more in 997 cases of 1000.
    assert np.ptp(in_errors) > 0.1
    # They stay within three deviations, and a small sample's error may be a third too small.
    assert (abs(in_errors) < 4.5).all()
