"""The compiled steps of the solver. Importing them imports numba, so that is left until needed.

Unsigned indices spare numba its test for negative ones, which would keep a loop from vectorising.
"""

import math

import numpy as np

from xmstou._jit import helper, kernel, summing_kernel
from xmstou._types import Array, Floats, Ints
from xmstou._vectors import add_scaled, eliminate_tile
from xmstou.kriging.neighbourhoods import Neighbourhoods
from xmstou.kriging.systems import TILE_COLUMNS, TILE_ROWS, SolvedTargets, Systems

# The length of a tuple is part of its type, so these tell the compiler the size of a tile.
_ROWS = (0,) * TILE_ROWS
_LANES = (0,) * TILE_COLUMNS


@kernel
def add_keys(frames: Ints, places: Ints, frame_keys: Ints, place_keys: Ints, out: Ints) -> None:
    """Set `out` to `frame_keys[frames] + place_keys[places]`, without temporary arrays."""
    for system in range(frames.shape[0]):
        for k in range(frames.shape[1]):
            out[system, k] = frame_keys[frames[system, k]] + place_keys[places[system, k]]


@kernel
def list_distinct_pairs(
    start_keys: Ints,
    end_keys: Ints,
    counts: Ints,
    holds_targets: bool,
    seen: Array,
    starts: Ints,
    ends: Ints,
) -> int:
    """List one pair of points for each entry of a lag table that is needed; return their number.

    `starts` and `ends` get the points as flat indices into arrays on (system, point). `seen` has a
    zero for each entry of the table. A pair and its reverse are listed only once.
    """
    width = start_keys.shape[1]
    total = 0
    for system in range(len(counts)):
        count = counts[system]
        stop = count + 1 if holds_targets else count
        for i in range(count):
            key = start_keys[system, i]
            for partner in range(i, stop):
                j = partner if partner < count else width - 1  # the target follows any padding
                entry = np.uint64(key + end_keys[system, j])
                if not seen[entry]:
                    seen[entry] = 1
                    seen[np.uint64(start_keys[system, j] + end_keys[system, i])] = 1
                    starts[total] = system * width + i
                    ends[total] = system * width + j
                    total += 1
    return total


@summing_kernel
def solve_by_cholesky(
    systems: Systems,
    values: Floats,
    censoring: Floats,
    targets_by_system: Ints,
    factor: Floats,
    innovations: Floats,
    out: SolvedTargets,
    lowest: Floats,
) -> None:
    """Solve each system by Cholesky's method, with its target as one more column.

    With `C = U'U`, that column becomes `u = U'⁻¹ c`, and the innovations are `e = U'⁻¹ z`. Then::

        kriging variance = σ² - u'u        mean = u'e        weights = U⁻¹ u

    `factor` holds `U` row by row, with the reciprocals of its diagonal. A neighbour whose variance,
    given the earlier ones, is below the floor adds nothing. Its row is zero, and so is its weight.
    `lowest` gets each system's least such variance, or the target's. It is negative only if the
    covariances are not positive definite.

    `values` and `censoring` lie on (frame, place). The weights are set, and so is the roughness of
    the `targets_by_system`, which are sorted by the number of their system.

    With `censoring`, each target has its own system, and its mean is set. Given the earlier
    neighbours, a censored value has a truncated normal distribution. The normal one with the same
    mean and variance replaces it before the next neighbour is taken in: assumed density filtering.

    References
    ----------
    Golub and Van Loan (2013), Matrix Computations, 4th edition, Johns Hopkins University Press,
    section 4.2.

    Minka (2001), Expectation propagation for approximate Bayesian inference, Proceedings of the
    17th Conference on Uncertainty in Artificial Intelligence, 362-369.
    """
    is_censored = len(censoring) > 0
    frames = out.neighbourhoods.frames
    places = out.neighbourhoods.places
    done = 0  # of the targets that need a roughness
    for system in range(len(systems.counts)):
        count = systems.counts[system]
        variance = out.sills[system]
        least = variance
        mean = 0.0
        for j in range(count):
            if j % TILE_ROWS == 0:
                _start_rows(systems, system, j, factor)
            _eliminate_in_block(factor, j, count + 1)

            row = factor[j]
            pivot = row[j]
            least = min(least, pivot)
            is_used = pivot > systems.floor
            residual = 0.0
            if is_censored and is_used:
                residual = values[frames[system, j], places[system, j]]
                for k in range(j):
                    residual -= factor[k, j] * innovations[k]
                side = censoring[frames[system, j], places[system, j]]
                if side:
                    residual, pivot = _as_noisy_value(residual, pivot, side)

            scale = 1 / math.sqrt(pivot) if is_used else 0.0
            for i in range(np.uint64(j + 1), np.uint64(count + 1)):
                row[i] *= scale
            row[j] = scale
            innovations[j] = residual * scale
            variance -= row[count] * row[count]
            mean += row[count] * innovations[j]
        out.variances[system] = max(variance, 0.0)
        lowest[system] = min(least, variance)
        if is_censored:
            out.means[system] = mean
        _substitute_back(factor, count, out.weights[system])
        while done < len(targets_by_system) and out.patterns[targets_by_system[done]] == system:
            target = targets_by_system[done]
            for j in range(count):
                innovations[j] = values[frames[target, j], places[target, j]]
            out.roughness[target] = _roughness(factor, count, innovations)
            done += 1


@helper
def _roughness(factor: Floats, count: int, residuals: Floats) -> float:
    """Return the mean square of `U'⁻¹ z`. `residuals` starts as `z`, and is overwritten."""
    squares = 0.0
    used = 0
    for j in range(count):
        innovation = residuals[j] * factor[j, j]
        squares += innovation * innovation
        used += factor[j, j] > 0
        # Whole tiles are quicker, and the residuals that they spoil have been used already.
        for column in range(j // TILE_COLUMNS * TILE_COLUMNS, count, TILE_COLUMNS):
            add_scaled(residuals, column, -innovation, factor[j, column:], _LANES)
    return squares / used if used else 1.0


@helper
def _start_rows(systems: Systems, system: int, first: int, factor: Floats) -> None:
    """Set a block of the factor's rows to the covariances, less what all rows before it explain."""
    count = systems.counts[system]
    end_keys = systems.end_keys[system]
    for j in range(first, min(first + TILE_ROWS, count)):
        row = factor[j]
        key = systems.start_keys[system, j]
        row[count] = systems.towards[system, j]
        table = systems.table[0]
        for i in range(np.uint64(j), np.uint64(count)):
            row[i] = table[np.uint64(key + end_keys[i])]
        for number in range(systems.mixing.shape[2]):
            table = systems.table[number]
            weights = systems.mixing[system, :, number]
            for i in range(np.uint64(j), np.uint64(count)):
                term = weights[j] * weights[i] * table[np.uint64(key + end_keys[i])]
                row[i] = row[i] + term if number else term
        row[j] += systems.ridges[system]
        if len(systems.noise):
            row[j] += systems.noise[system, j]
    # Entries left of the diagonal or beyond the target are never read, so tiles may cover them.
    for column in range(first // TILE_COLUMNS * TILE_COLUMNS, count + 1, TILE_COLUMNS):
        eliminate_tile(factor, first, column, _ROWS, _LANES)


@helper
def _eliminate_in_block(factor: Floats, j: int, stop: int) -> None:
    """Take the earlier rows of its block out of row `j`, up to the column `stop`."""
    for k in range(j // TILE_ROWS * TILE_ROWS, j):
        multiple = -factor[k, j]
        for column in range(j // TILE_COLUMNS * TILE_COLUMNS, stop, TILE_COLUMNS):
            add_scaled(factor[j], column, multiple, factor[k, column:], _LANES)


@helper
def _substitute_back(factor: Floats, count: int, weights: Floats) -> None:
    """Solve `U weights = u`, where `u` is the column `count` of the factor."""
    for j in range(count - 1, -1, -1):
        total = factor[j, count]
        # The newest weight comes last, so that the sum need not wait for it.
        for i in range(count - 1, j, -1):
            total -= factor[j, np.uint64(i)] * weights[np.uint64(i)]
        weights[j] = total * factor[j, j]


@helper
def _as_noisy_value(threshold: float, variance: float, censoring: float) -> tuple[float, float]:
    """Return the residual and the variance of a noisy observation that is equivalent to a bound.

    The `threshold` is measured from the mean given the earlier neighbours. A standard normal
    variable above `a` has the mean `λ = φ(a) / (1 - Φ(a))`, and its variance is smaller by the
    share `δ = λ (λ - a)`. Observing the value `λ / δ`, with noise that raises its variance to
    `1 / δ`, gives the same mean and variance.
    """
    deviation = math.sqrt(variance)
    # A bound below -8 cuts off less than 1e-15 of the mass, so it says nothing. The mass above 25
    # is 3e-138. Further out, the density and the mass underflow, and their ratio would be 0 / 0.
    a = min(max(censoring * threshold / deviation, -8.0), 25.0)
    hazard = math.sqrt(2 / math.pi) * math.exp(-a * a / 2) / math.erfc(a / math.sqrt(2))
    lost_share = hazard * (hazard - a)
    return censoring * deviation * hazard / lost_share, variance / lost_share


@summing_kernel
def add_weighted(
    fields: Floats, neighbourhoods: Neighbourhoods, patterns: Ints, weights: Floats, out: Floats
) -> None:
    """Add weighted neighbours' values, on (frame, place, field), to `out` on (target, field)."""
    for target in range(len(patterns)):
        for k in range(neighbourhoods.counts[target]):
            weight = weights[patterns[target], k]
            values = fields[neighbourhoods.frames[target, k], neighbourhoods.places[target, k]]
            for field in range(len(values)):
                out[target, field] += weight * values[field]
