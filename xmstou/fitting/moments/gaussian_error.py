"""The covariance that a Gaussian field would give the log-moments, by Bartlett's formula.

On a grid, the formula is summed over separations. In a network, it is summed over frequencies.

References
----------
Bartlett, M. S. (1946). On the theoretical specification and sampling properties of autocorrelated
time-series. Supplement to the Journal of the Royal Statistical Society, 8, 27-41.

Brillinger, D. R. (1975). Time Series: Data Analysis and Theory. Holt, Rinehart and Winston.
"""

import functools
import math

import numpy as np
import scipy

from xmstou._floats import TINY
from xmstou._types import Array, Bools, Floats, Ints
from xmstou.coordinates import COLUMN, SLOTS, TIME
from xmstou.fitting.moments import lag_quadrature
from xmstou.fitting.moments.at_stations import StationMoments
from xmstou.fitting.moments.empirical import EmpiricalMoments
from xmstou.fitting.moments.expected import Expectation
from xmstou.model.components import Components

# On a grid, more terms make the sum more exact but slower. Sobol points need a power of two.
_SEPARATIONS = 1024
_MOST_TERMS = 2**17  # separations times lags, at one location

# A network's work grows with the cube of its stations. So a larger network is represented by a
# subset, which overstates the sampling errors.
_MOST_STATIONS = 80
_MOST_PAIRS = 2**21  # from which that subset is chosen; an array of them takes 16 MB
_PARTS = 3  # of the matrix A, in the order of the formula in `_of_network`
_COSINE = 1  # the index of the symmetric part
_SINE = 2  # the index of the antisymmetric part


def covariance(moments: EmpiricalMoments, expect: Expectation, model: Components) -> Floats:
    """Return the covariance of the log-moments, if the data were a Gaussian field of this model."""
    if isinstance(moments, StationMoments):
        return _of_network(moments, expect, model)
    return _of_grid(moments, expect, model)


def _of_grid(moments: EmpiricalMoments, expect: Expectation, model: Components) -> Floats:
    """Bartlett's formula for a grid.

    With `N` pairs at each lag, and `w(s)` the share of the grid's points that have a partner at the
    separation `s`::

        Cov(γ(a), γ(b)) = 2 / sqrt(N_a N_b) Σ_s w(s) e_a(s) e_b(s)
        e_a(s) = (γ(s + a) + γ(s - a)) / 2 - γ(s)

    For the sample variance, `e(s)` is its expectation less `γ(s)`. The sum has as many terms as the
    grid has separations, so it is estimated by importance sampling. Where the length of a step
    varies over the grid, each reference location sums over its own part of that sample.
    """
    shape = moments.coordinates.shape
    periodic = tuple(lattice.periodic for lattice in moments.coordinates.lattices)
    offsets = moments.offsets
    expected = expect(model)
    sample_variance = expected[len(offsets) :, None]  # empty if the variance is no moment

    # The terms peak at zero and at the lags themselves, so those terms are summed exactly. The
    # terms at opposite separations are equal, so each lag counts twice.
    peaks = np.vstack([np.zeros(len(SLOTS), np.int64), offsets])
    peak_weights = np.append(1, np.full(len(offsets), 2))
    shifts = np.vstack([peaks, -offsets])
    sampled, sample_weights = _sampled_separations(shape, periodic)
    is_peak = scipy.spatial.distance.cdist(sampled, shifts).min(axis=1) == 0
    sample_weights = np.where(is_peak, 0.0, sample_weights)

    # A spline between locations can give one of them a negative weight.
    location_shares = moments.weights_by_location().clip(0)
    location_shares /= location_shares.sum()
    count = _separations_per_location(len(location_shares), len(shifts))
    total = np.zeros((len(expected), len(expected)))
    for location, share in enumerate(location_shares):
        part = slice(location * count, (location + 1) * count)
        separations = np.vstack([peaks, sampled[part]])
        weights = np.append(peak_weights, sample_weights[part] / count)
        weights *= _share_with_partner(separations, shape, periodic)

        shifted = (shifts[:, None] + separations).reshape(-1, len(SLOTS))
        semivariances = expect.semivariance(model, location, shifted).reshape(len(shifts), -1)
        unshifted, ahead, behind = np.split(semivariances, [1, len(peaks)])
        terms = np.vstack([(ahead + behind) / 2 - unshifted, sample_variance - unshifted])
        total += share * (terms * weights) @ terms.T

    pairs = np.full(len(expected), float(moments.sums.count))
    pairs[: len(offsets)] *= _share_with_partner(offsets, shape, periodic)
    # Dividing by the expectations turns the moments' covariance into that of their logarithms.
    scale = expected * np.sqrt(pairs)
    return np.asarray(2 * total / np.outer(scale, scale))


def _separations_per_location(locations: int, shifts: int) -> int:
    """Return the largest affordable power of two that the sample can give each location."""
    available = _SEPARATIONS // 2 ** math.ceil(math.log2(locations))
    affordable = 2 ** int(math.log2(max(_MOST_TERMS / shifts, 1)))
    return int(min(available, affordable))


def _share_with_partner(steps: Ints, shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Floats:
    """Return `w(s)` for separations on (separation, slot)."""
    by_axis = np.where(periodic, 1, 1 - np.abs(steps) / shape)
    return np.asarray(by_axis.prod(axis=1))


@functools.lru_cache(maxsize=8)  # every replicate of a bootstrap asks for the same
def _sampled_separations(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> tuple[Ints, Floats]:
    """Return a quasi-random sample of separations, denser near zero, and its importance weights."""
    slots = [slot for slot, size in enumerate(shape) if size > 1]
    uniforms = scipy.stats.qmc.Sobol(len(slots), seed=0).random(_SEPARATIONS).T
    steps = np.zeros((_SEPARATIONS, len(SLOTS)), np.int64)
    weights = np.ones(_SEPARATIONS)
    for slot, uniform in zip(slots, uniforms, strict=True):
        longest = shape[slot] // 2 if periodic[slot] else shape[slot] - 1
        possible = np.arange(-longest, longest + 1)
        chances = (1 - np.abs(possible) / shape[slot]) / (1 + np.abs(possible))
        chosen = np.searchsorted(np.cumsum(chances) / chances.sum(), uniform)
        steps[:, slot] = possible[chosen]
        weights *= chances.sum() / chances[chosen]
    return steps, weights


def _of_network(moments: StationMoments, expect: Expectation, model: Components) -> Floats:
    """Bartlett's formula for a network with `T` frames.

    Each moment is a quadratic form in the stations' Fourier coefficients. With `S(ω)` their
    cross-spectral matrix, and `A(ω)` the matrix of a moment with the time lag `τ`::

        Cov(γ_a, γ_b) = (2 / T²) Σ_ω tr(A_a S A_b S)
        A = D - cos(ωτ) (W + W') / 2 - i sin(ωτ) (W - W') / 2

    `W` holds each ordered pair's share of the moment. The diagonal matrix `D` holds half the sums
    of the rows and columns of `W`. The three matrices in `A`, its *parts*, do not depend on the
    frequency. So the traces are taken once for each band in which `S` counts as constant.
    """
    frames = moments.coordinates.shape[TIME]
    counts = moments.sums.counts_by_index[COLUMN]
    stations = _representative_stations(moments)
    filled = counts[stations] / frames / moments.replicates
    parts, part_of_moment = _distinct_parts(_pair_weights(moments, stations, filled))
    steps = moments.offsets[:, TIME]
    if moments.has_variance:
        steps = np.append(steps, 0)

    bands = _frequency_bands(frames)
    spectra = _cross_spectra(moments, expect, model, stations, bands)
    total = np.zeros((len(steps), len(steps)))
    for band, spectrum in zip(bands, spectra, strict=True):
        traces = _traces(parts, spectrum)[np.ix_(part_of_moment, part_of_moment)]
        terms = traces * _summed_factors(band, steps, moments.has_variance)
        total += terms.reshape(len(steps), _PARTS, len(steps), _PARTS).sum(axis=(1, 3))

    # Gaps and the ends of the record leave fewer pairs than the formula counts.
    share_of_pairs = filled.mean() * (1 - steps / frames)
    scale = expect(model) * frames * np.sqrt(share_of_pairs)
    return np.asarray((total + total.T) / np.outer(scale, scale) / moments.replicates)


def _cells_of_moments(moments: StationMoments) -> Bools:
    """Return which cells each moment holds. The cell -1, of unused pairs, belongs to none."""
    return np.pad(moments.members, [(0, 0), (0, 1)])


def _representative_stations(moments: StationMoments) -> Ints:
    """Return the stations with data, or a subset in which each moment still has some pairs."""
    counts = moments.sums.counts_by_index[COLUMN]
    usable = moments.cells.paired[counts[moments.cells.paired] > 0]
    if len(usable) <= _MOST_STATIONS:
        return np.asarray(usable)
    random = np.random.default_rng(0)
    firsts = random.permutation(usable)[: _MOST_PAIRS // len(usable) + 1]
    cells = moments.cells(firsts[:, None], usable)
    # The pairs are shuffled as flat numbers, which is far quicker than shuffling rows.
    numbers_by_moment = [
        random.permutation(np.flatnonzero(holds[cells]))[:_MOST_STATIONS]
        for holds in _cells_of_moments(moments)
        if holds.any()
    ]
    pairs_by_moment = [np.column_stack(divmod(each, len(usable))) for each in numbers_by_moment]
    # Each moment in turn adds one of its pairs. A dict serves as a set that keeps its order.
    chosen: dict[int, None] = {}
    for turn in range(_MOST_STATIONS):
        for pairs in pairs_by_moment:
            if turn < len(pairs):
                first, second = pairs[turn]
                chosen |= dict.fromkeys([firsts[first], usable[second]])
        if len(chosen) >= _MOST_STATIONS:
            break
    return np.array(list(chosen))


def _pair_weights(moments: StationMoments, stations: Ints, filled: Floats) -> Floats:
    """Return `W` on (moment, station, station). `filled` is each station's share of data."""
    cells = moments.cells(stations[:, None], stations)
    weights = _cells_of_moments(moments)[:, cells] * np.outer(filled, filled)
    is_simultaneous = moments.offsets[:, TIME] == 0
    weights[is_simultaneous] = np.triu(weights[is_simultaneous])  # each such pair counts once
    is_within_series = ~moments.members.any(axis=1)
    weights[is_within_series] = np.diag(filled)
    if moments.has_variance:
        weights = np.concatenate([weights, np.diag(filled)[None]])
    return np.asarray(weights / np.maximum(weights.sum(axis=(1, 2), keepdims=True), TINY))


def _distinct_parts(weights: Floats) -> tuple[Floats, Ints]:
    """Return the parts of `A` on (matrix, part, station, station), and which serve each moment.

    Moments in time differ only in their lag, so they share one matrix. The indices count the parts
    of all matrices together, and there are three for each moment.
    """
    distinct, which_distinct = np.unique(weights, return_inverse=True, axis=0)
    transposed = distinct.swapaxes(1, 2)
    half_sums = (distinct.sum(axis=1) + distinct.sum(axis=2)) / 2
    diagonal = half_sums[..., None] * np.eye(weights.shape[-1])
    symmetric = -(distinct + transposed) / 2
    antisymmetric = -(distinct - transposed) / 2
    indices = _PARTS * which_distinct.reshape(-1, 1) + np.arange(_PARTS)
    return np.stack([diagonal, symmetric, antisymmetric], axis=1), indices.ravel()


def _traces(parts: Floats, spectrum: Array) -> Floats:
    """Return `tr(P S Q S)` for each two parts `P` and `Q`, with the sine's factor `i` in them."""
    rows = parts.reshape(-1, len(spectrum))
    # The parts are real, so two real products do half the work of a complex one.
    products = rows @ spectrum.real + 1j * (rows @ spectrum.imag)
    products = products.reshape(-1, *spectrum.shape)
    products[_SINE::_PARTS] *= 1j
    flat = products.reshape(len(products), -1)
    flat_transposed = products.swapaxes(1, 2).reshape(flat.shape)
    return np.asarray((flat @ flat_transposed.T).real)


def _summed_factors(band: Floats, steps: Ints, has_variance: bool) -> Floats:
    """Return the products of each two factors 1, `cos(ωτ)` and `sin(ωτ)`, summed over a band."""
    phases = np.outer(band, steps)
    factors = np.stack([np.ones(phases.shape), np.cos(phases), np.sin(phases)], axis=2)
    if has_variance:
        # The variance's matrix is `D` alone. Subtracting the mean removes the frequency zero.
        factors[:, -1, _COSINE] = 0.0
        factors[band == 0, -1] = 0.0
    factors = factors.reshape(len(band), -1)
    # Each frequency between 0 and π stands for its negative too. The last is π only up to rounding.
    multiplicity = np.where((band > 0) & (band < np.pi - 1e-9), 2, 1)
    return np.asarray((factors.T * multiplicity) @ factors)


def _frequency_bands(frames: int) -> list[Floats]:
    """Return the Fourier frequencies from 0 to π, in bands that widen geometrically."""
    frequencies = 2 * np.pi * np.arange(frames // 2 + 1) / frames
    # Each band costs one set of matrix products.
    ends = np.unique(np.geomspace(1, len(frequencies), 12).round().astype(int))
    return np.split(frequencies, ends[:-1])


def _cross_spectra(
    moments: StationMoments,
    expect: Expectation,
    model: Components,
    stations: Ints,
    bands: list[Floats],
) -> Array:
    """Return the expected cross-periodogram in mid-band, on (band, station, station).

    It is the Fourier transform of `(1 - |τ| / T) C(τ)`, with a spline for `C` between knots.
    """
    frames = moments.coordinates.shape[TIME]
    knots = np.append(0, np.geomspace(1, frames, 28).round())  # each costs a covariance matrix
    knots = np.unique(knots.clip(max=frames - 1))
    covariances = _covariance_matrices(moments, expect, model, stations, knots)
    time_lags = np.arange(frames)
    from_knots = np.ones((1, 1))
    if frames > 1:
        spline = scipy.interpolate.CubicSpline(np.log1p(knots), np.eye(len(knots)))
        from_knots = spline(np.log1p(time_lags))

    # The negative lags give the conjugate transpose, so each side gets half of the lag zero.
    taper = np.where(time_lags > 0, 1 - time_lags / frames, 0.5)
    middles = np.array([band[len(band) // 2] for band in bands])
    waves = np.exp(-1j * np.outer(middles, time_lags)) * taper
    one_side = waves @ from_knots @ covariances
    one_side = one_side.reshape(-1, len(stations), len(stations)).swapaxes(1, 2)
    # The spline's error can leave negative eigenvalues, which no true spectrum has.
    powers, patterns = np.linalg.eigh(one_side + one_side.conj().swapaxes(1, 2))
    return np.asarray((patterns * np.maximum(powers, 0)[:, None]) @ patterns.conj().swapaxes(1, 2))


def _covariance_matrices(
    moments: StationMoments, expect: Expectation, model: Components, stations: Ints, steps: Floats
) -> Floats:
    """Return the covariance of what is measured, on (time step, ordered pair of stations)."""
    in_space = lag_quadrature.station_offsets(moments.coordinates, stations[:, None], stations)
    offsets = np.repeat(in_space[None], len(steps), axis=0)
    offsets[..., TIME] = steps[:, None, None]
    _, side, _, _ = moments.spans
    far_apart = np.zeros((1, len(SLOTS)))
    far_apart[:, COLUMN] = 1e6 * side  # so far apart, the semivariance stands for the variance
    variance = expect.semivariance(model, 0, far_apart)
    semivariances = expect.semivariance(model, 0, offsets.reshape(-1, len(SLOTS)))
    return (variance - semivariances).reshape(len(steps), -1)
