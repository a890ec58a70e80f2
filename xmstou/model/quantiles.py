"""Inverse distribution functions as piecewise cubics, which compiled code can evaluate."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from xmstou._floats import TINY
from xmstou._types import Array, Floats
from xmstou.model import distributions

# The error allowed in a table of sizes, relative to their spread: below the rounding of a float32.
SIZE_TOLERANCE = 1e-8

# A table goes as far as 2**-44 = 6e-14 into each tail. Near 1, floats have only 9 bits beyond that.
_TAIL_OCTAVES = 44
# Each cubic passes through the four Chebyshev points of its segment,
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
# and is tested between them, near where its error peaks.
_PROBES = np.array([0.1, 0.5, 0.9])
_VALUES_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
_CUBIC_TO_PROBES = np.vander(_PROBES, len(_NODES), increasing=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Quantiles:
    """A map from a uniform number to a draw, for sampling by inversion.

    Segment `i` starts at the probability `starts[i]` and ends where the next one starts, or at 1.
    With `t` running from 0 to 1 across it, the draw is `Σ cubics[i, k] t**k`, clipped to lie
    between its first value, `cubics[i, 0]`, and its last, `ends[i]`.

    References
    ----------
    Hörmann and Leydold (2003), "Continuous random variate generation by fast numerical inversion",
    ACM Transactions on Modeling and Computer Simulation 13, 347-362.
    """

    starts: Floats
    cubics: Floats
    ends: Floats

    @property
    def widths(self) -> Floats:
        """The probability of each segment."""
        return np.diff(self.starts, append=1.0)

    @property
    def largest(self) -> float:
        """The largest absolute value that a draw can have."""
        return float(max(np.abs(self.cubics[:, 0]).max(), np.abs(self.ends).max()))

    def table(self) -> Floats:
        """Return a row for each segment, for compiled code: start, 1 / width, the cubic, end."""
        inverse_widths = 1 / np.maximum(self.widths, TINY)
        return np.column_stack([self.starts, inverse_widths, self.cubics, self.ends])

    def nodes(self, resolution: float = np.inf) -> tuple[Floats, Floats]:
        """Return draws and weights that integrate functions smooth on the scale `resolution`."""
        # Cut each segment into pieces over which the draw changes by about `resolution`.
        spans = self.ends - self.cubics[:, 0]
        # The cap saves work on the widest segments, which lie far in the tails and weigh little.
        piece_counts = np.clip(np.ceil(spans / resolution), 1, 256).astype(int)
        segment = np.repeat(np.arange(len(piece_counts)), piece_counts)
        first_pieces = np.cumsum(piece_counts) - piece_counts
        place_in_segment = np.arange(len(segment)) - first_pieces[segment]

        # Five Gauss nodes are exact to degree 9, and so for the first three moments of a cubic.
        points, weights = np.polynomial.legendre.leggauss(5)
        t = (place_in_segment[:, None] + (points + 1) / 2) / piece_counts[segment, None]
        powers = t[..., None] ** np.arange(len(_NODES))
        draws = np.einsum("spk,sk->sp", powers, self.cubics[segment])
        piece_probabilities = (self.widths / piece_counts)[segment]
        return draws.ravel(), np.outer(piece_probabilities, weights / 2).ravel()

    def characteristic_change(self, theta: Floats) -> Array:
        """Return `E[exp(i theta Z)] - 1`, which keeps its precision for small `theta`."""
        draws, weights = self.nodes(resolution=1 / max(np.abs(theta).max(), TINY))
        changes = [np.expm1(1j * frequency * draws) @ weights for frequency in np.ravel(theta)]
        return np.reshape(changes, np.shape(theta))

    @classmethod
    def of_atoms(cls, values: Floats, weights: Floats) -> Quantiles:
        """Tabulate a discrete law exactly, with a constant segment for each value."""
        starts = np.append(0.0, np.cumsum(weights[:-1]) / weights.sum())
        return cls(starts=starts, cubics=np.outer(values, [1.0, 0, 0, 0]), ends=values)

    @classmethod
    def of_function(cls, quantile: Callable[[Floats], Floats], tolerance: float) -> Quantiles:
        """Tabulate a non-decreasing function, halving segments until each is within `tolerance`.

        A segment's error is weighted by the root of its probability, as it is in a variance.
        """
        lowest, highest = _finite_range(quantile)
        starts = np.array([lowest])
        stops = np.array([highest])
        finished: list[Quantiles] = []
        while starts.size:
            widths = stops - starts
            segments, errors = _fit_cubics(quantile, starts, widths)
            split = errors * np.sqrt(widths) > tolerance
            split &= widths > 2.0**-_TAIL_OCTAVES
            split &= starts.size < 20_000  # a noisy function would never converge
            finished.append(segments._select(~split))

            middles = (starts + stops)[split] / 2
            starts = np.append(starts[split], middles)
            stops = np.append(middles, stops[split])

        unsorted = _joined(finished)
        table = unsorted._select(np.argsort(unsorted.starts))
        if not (np.isfinite(table.cubics).all() and np.isfinite(table.ends).all()):
            raise ValueError("The distribution's ppf is not finite. Check its parameters.")
        # The first segment also takes the lower tail that was left out, as the last does the upper.
        return dataclasses.replace(table, starts=np.append(0.0, table.starts[1:]))

    @classmethod
    def of_distribution(cls, law: distributions.Distribution) -> Quantiles:
        """Tabulate a frozen scipy distribution that has a variance."""
        if distributions.is_discrete(law):
            values, weights = distributions.atoms(law)
            return cls.of_atoms(values, weights)
        invertible = distributions.with_quantiles(law)

        def quantile(level: Floats) -> Floats:
            # Work from the nearer tail, where probabilities keep their precision.
            upper = level > 0.5
            draws = np.empty_like(level)
            draws[upper] = invertible.isf(1 - level[upper])
            draws[~upper] = invertible.ppf(level[~upper])
            return draws

        _, variance = distributions.mean_and_variance(law)
        return cls.of_function(quantile, SIZE_TOLERANCE * variance**0.5)

    @classmethod
    def of_mixture(cls, laws: Sequence[Quantiles], weights: Floats) -> Quantiles:
        """Tabulate a mixture, which draws from each law in proportion to its weight."""
        shares = weights / weights.sum()
        offsets = np.cumsum(shares) - shares
        squeezed = [
            dataclasses.replace(law, starts=offset + share * law.starts)
            for law, offset, share in zip(laws, offsets, shares, strict=True)
        ]
        mixture = _joined(squeezed)
        # Rounding may put one law's first start just before the last start of the law before it.
        return dataclasses.replace(mixture, starts=np.maximum.accumulate(mixture.starts))

    def _select(self, segments: Array) -> Quantiles:
        """Return the segments that a mask or an array of indices picks."""
        return Quantiles(
            starts=self.starts[segments], cubics=self.cubics[segments], ends=self.ends[segments]
        )


def _joined(tables: Sequence[Quantiles]) -> Quantiles:
    """Return the segments of several tables, one table after the other."""
    return Quantiles(
        starts=np.concatenate([table.starts for table in tables]),
        cubics=np.concatenate([table.cubics for table in tables]),
        ends=np.concatenate([table.ends for table in tables]),
    )


def _fit_cubics(
    quantile: Callable[[Floats], Floats], starts: Floats, widths: Floats
) -> tuple[Quantiles, Floats]:
    """Return segments that interpolate `quantile`, and the largest error of each at the probes."""
    values = quantile(starts[:, None] + widths[:, None] * np.concatenate([_NODES, _PROBES]))
    at_nodes = values[:, : len(_NODES)]
    at_probes = values[:, len(_NODES) :]
    # Fitting the rise from the first value keeps the digits of a law that lies far from zero.
    cubics = (at_nodes - at_nodes[:, :1]) @ _VALUES_TO_CUBIC.T
    cubics[:, 0] = at_nodes[:, 0]
    errors = np.abs(cubics @ _CUBIC_TO_PROBES.T - at_probes).max(axis=1)
    return Quantiles(starts=starts, cubics=cubics, ends=at_nodes[:, -1]), errors


def _finite_range(quantile: Callable[[Floats], Floats]) -> tuple[float, float]:
    """Return the probabilities farthest into both tails at which `quantile` is finite."""
    # Some of SciPy's quantile functions give up early, so shorter tails are tried too, to 1e-6.
    for octaves in (_TAIL_OCTAVES, 38, 32, 26, 20):
        tail = 2.0**-octaves
        try:
            if np.isfinite(quantile(np.array([tail, 1 - tail]))).all():
                break
        except (ValueError, RuntimeError):  # SciPy's search for the quantile failed
            continue
    return tail, 1 - tail
