"""The range of intensities (jumps per unit volume) that suits a field on the data's points.

The excess kurtosis is inversely proportional to the intensity. Without limits, nearly Gaussian data
would call for endless jumps, and data with very heavy tails for hardly any.
"""

import math

import numpy as np

from xmstou.fitting.basis.jump_laws import Intensities
from xmstou.fitting.estimators.problem import Problem
from xmstou.model.components import GammaCone

_FEWEST_JUMPS = 15.0  # in a field of the data's size; their count then varies by about a quarter
# Round choices, which trade a lower kurtosis against the time that a simulation takes.
_MOST_JUMPS_PER_CELL = 16.0
_MOST_EDGES = 400.0  # of jumps, between two neighbouring points
_DECAY_TIMES = 8.0  # after so many, a jump has 0.03% of its first size
# Where each axis stands among a cone's scales and the data's step lengths. Time comes first.
_POSITION_OF_AXIS = {"x": 1, "lon": 1, "y": 2, "lat": 2, "z": 3}


def suitable_range(problem: Problem, cone: GammaCone) -> Intensities:
    """Return the range of intensities, which spans at least a factor of two."""
    most = _greatest(problem, cone)
    return Intensities(least=min(_least(problem, cone), most / 2), most=most)


def _least(problem: Problem, cone: GammaCone) -> float:
    """Return the intensity below which a field has so few jumps that members differ widely."""
    typical = cone.replace(memory=0.0)
    volumes_in_field = float(np.prod(1 + problem.moments.spans / typical.scales))
    return _FEWEST_JUMPS / typical.volume(2) / volumes_in_field


def _greatest(problem: Problem, cone: GammaCone) -> float:
    """Return the intensity beyond which the grid could not show more jumps.

    Either each cell then holds too many jumps, or too many of their edges pass between two
    neighbouring points.
    """
    steps = problem.moments.step_lengths
    scales = cone.scales
    positions = [_POSITION_OF_AXIS[axis] for axis in problem.axes.names]
    cell_lengths = []
    for index, position in enumerate(positions):
        # A model on the globe lists one axis twice. The second points out of the Earth's surface,
        # where the grid has no step. The typical jump's reach is used in its place.
        has_step = steps[position] and position not in positions[:index]
        cell_lengths.append(steps[position] if has_step else scales[position])
    duration = steps[0] or scales[0]
    by_cells = _MOST_JUMPS_PER_CELL / (duration * math.prod(cell_lengths))

    # An edge belongs to a recent jump that covers a point and misses its neighbour along a row.
    step_in_reaches = (1 - cone.memory) * cell_lengths[0] / scales[positions[0]]
    edges_per_intensity = cone.volume(1) * step_in_reaches * _DECAY_TIMES**cone.ndim
    by_edges = _MOST_EDGES * math.factorial(cone.ndim) / edges_per_intensity
    return float(min(by_cells, by_edges))
