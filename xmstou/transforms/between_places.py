"""Sets each place of a sample against its neighbours, under an exponential correlation."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xmstou import _parallel
from xmstou._types import Floats, Ints
from xmstou.coordinates import ROW, Coordinates
from xmstou.kriging import ordering, solve_dense
from xmstou.transforms.sample import Sample

_NEIGHBOURS = 12
_MOST_VALUES = 2**17  # of the sample; they settle a few slopes
_RANGES = (0.03, 0.1, 0.3, 1.0, 3.0)  # in extents of the places
_NUGGETS = (0.01, 0.1, 0.3, 0.6, 1.0)  # as shares of the variance


class Series(NamedTuple):
    """Residuals on (variable, time, place), and the places' positions."""

    residuals: Floats
    positions: Floats


def positions_of(sample: Sample, coordinates: Coordinates) -> Floats:
    """Return those of a sample's places, on (place, axis)."""
    positions = coordinates.positions()[sample.where[ROW:]]
    return positions.reshape(-1, positions.shape[-1])


def series_of(variables: Floats, coordinates: Coordinates, sample: Sample) -> Series:
    """Return variables that lie like a sample's `series`, at the places that have the first."""
    positions = positions_of(sample, coordinates)
    # Replicates and levels count as further times.
    variables = variables.reshape(len(variables), -1, len(positions))
    has_data = ~np.isnan(variables[0]).all(axis=0) & ~np.isnan(positions[:, 0])
    return Series(variables[..., has_data], positions[has_data])


class Neighbours(NamedTuple):
    """Some places, and those that predict each; a row may end in `ordering.NONE`."""

    targets: Ints
    neighbours: Ints

    def errors(self, series: Series, length: float, nugget: float) -> tuple[Floats, Floats]:
        """Return the errors on (variable, time, target), and the targets' relative variances.

        A neighbour that has no value counts as being at its mean.
        """
        points = series.positions[np.column_stack([self.neighbours, self.targets])]
        distances = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
        is_used = np.column_stack([self.neighbours != ordering.NONE, np.ones(len(points), bool)])
        matrices = (
            (1 - nugget) * np.exp(-distances / length) * is_used[:, None] * is_used[..., None]
        )
        matrices[:, *np.diag_indices(points.shape[1])] = 1.0
        weights, variances = solve_dense(matrices[:, :-1, :-1], matrices[:, :-1, -1], 1.0)
        rows = np.repeat(np.arange(len(weights)), weights.shape[1])
        matrix = scipy.sparse.csr_array(
            (weights.ravel(), (rows, self.neighbours.clip(0).ravel())),
            shape=(len(weights), len(series.positions)),
        )
        flat = np.nan_to_num(series.residuals).reshape(-1, len(series.positions))
        kriged = (matrix @ flat.T).T.reshape(*series.residuals.shape[:2], -1)
        return series.residuals[..., self.targets] - kriged, variances


def _earlier(positions: Floats) -> Neighbours:
    order = ordering.shuffled(positions)
    targets, neighbours = ordering.earlier_neighbours(positions[order], _NEIGHBOURS)
    return Neighbours(
        order[targets], np.where(neighbours == ordering.NONE, neighbours, order[neighbours])
    )


def all_others(positions: Floats) -> Neighbours:
    """Return each place with its nearest others, as for leaving it out."""
    targets = np.arange(len(positions))
    _, nearest = scipy.spatial.KDTree(positions).query(positions, np.arange(1, _NEIGHBOURS + 2))
    # A sensor at the same place would give a left-out one away.
    is_beside = (positions[nearest.clip(max=len(positions) - 1)] != positions[:, None]).any(axis=-1)
    return Neighbours(
        targets, np.where((nearest < len(positions)) & is_beside, nearest, ordering.NONE)
    )


class Regression(NamedTuple):
    """The whitened variables on (variable, time, target), and the correlation that made them."""

    whitened: Floats
    length: float
    nugget: float


def slopes(whitened: Floats) -> Floats:
    """Return those of least squares, of the first variable on the others."""
    variables = np.nan_to_num(whitened).reshape(len(whitened), -1)
    products = variables[1:] @ variables.T
    return np.asarray(np.linalg.pinv(products[:, 1:]) @ products[:, 0])


@_parallel.serial_blas()
def regression(series: Series) -> Regression:
    """Return the regression under the correlation with the greatest likelihood."""
    earlier = _earlier(series.positions)
    stride = math.ceil(series.residuals[0].size / _MOST_VALUES)
    thinned = series._replace(residuals=series.residuals[:, ::stride])
    extent = float(np.linalg.norm(np.ptp(series.positions, axis=0))) or 1.0

    def score(correlation: tuple[float, float]) -> float:
        errors, variances = earlier.errors(thinned, *correlation)
        whitened = errors / np.sqrt(variances)
        left = whitened[0] - np.tensordot(slopes(whitened), whitened[1:], 1)
        counts = (~np.isnan(left)).sum(axis=0)
        log_determinant = float(counts @ np.log(variances) / counts.sum())
        return math.log(np.nanmean(left**2) + 1e-300) + log_determinant

    length, nugget = min(
        ((extent * share, each) for share in _RANGES for each in _NUGGETS), key=score
    )
    errors, variances = earlier.errors(series, length, nugget)
    return Regression(errors / np.sqrt(variances), length, nugget)
