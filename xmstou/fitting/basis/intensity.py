"""How few and how many jumps suit a field on the data's own points.

The kurtosis falls as one over the intensity. Data that are nearly Gaussian would ask for endless
jumps, and very heavy tails for hardly any.
"""

import math

import numpy as np

from xmstou.fitting.basis.jump_laws import Intensities
from xmstou.fitting.estimators.problem import Problem
from xmstou.model.components import GammaCone

_FEWEST_JUMPS = 15.0  # in a field of the data's size; their count then varies by about a quarter
# Round choices, which trade a lower kurtosis against the time that a simulation takes.
_MOST_JUMPS_PER_CELL = 16.0
_MOST_EDGES = 400.0  # between two neighbours
_DECAY_TIMES = 8.0  # after which a jump has 0.03% of its size
# Where each axis stands among a cone's scales and the data's step lengths. Time comes first.
_POSITION_OF_AXIS = {"x": 1, "lon": 1, "y": 2, "lat": 2, "z": 3}


def suitable_range(problem: Problem, cone: GammaCone) -> Intensities:
    """Return the range of intensities, which spans at least a factor of two."""
    most = _greatest(problem, cone)
    return Intensities(least=min(_least(problem, cone), most / 2), most=most)


def _least(problem: Problem, cone: GammaCone) -> float:
    """Return the intensity below which one field has too few jumps to resemble another."""
    typical = cone.replace(memory=0.0)
    volumes_in_field = float(np.prod(1 + problem.moments.spans / typical.scales))
    return _FEWEST_JUMPS / typical.volume(2) / volumes_in_field


def _greatest(problem: Problem, cone: GammaCone) -> float:
    """Return the intensity beyond which the grid could not show more jumps.

    There are then too many in each cell, or the edges of too many between two neighbours.
    """
    steps = problem.moments.step_lengths
    scales = cone.scales
    positions = [_POSITION_OF_AXIS[axis] for axis in problem.axes.names]
    cell_lengths = []
    for index, position in enumerate(positions):
        # The globe names one axis twice. The second runs across the Earth's surface, where the
        # grid has no step, and the typical jump's reach stands for one.
        has_step = steps[position] and position not in positions[:index]
        cell_lengths.append(steps[position] if has_step else scales[position])
    duration = steps[0] or scales[0]
    by_cells = _MOST_JUMPS_PER_CELL / (duration * math.prod(cell_lengths))

    # Jumps that reach a point within so many decay times, and miss its neighbour along a row.
    step_in_reaches = (1 - cone.memory) * cell_lengths[0] / scales[positions[0]]
    edges_per_intensity = cone.volume(1) * step_in_reaches * _DECAY_TIMES**cone.ndim
    by_edges = _MOST_EDGES * math.factorial(cone.ndim) / edges_per_intensity
    return float(min(by_cells, by_edges))
