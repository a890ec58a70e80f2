"""Poses an estimation problem on a plain array, for tests of its parts."""

from xmstou.coordinates import Observations, read
from xmstou.fitting.estimators.problem import measure, pose
from xmstou.fitting.standardise import Anomalies


def problem_of(data, options, mean_design=None):
    observations = Observations.from_array(data, read(data), use="fit")
    return pose(measure(observations, options), options, Anomalies(observations, mean_design))
