"""Inverse distribution functions as piecewise cubics, which compiled code can evaluate."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from xmstou._types import Array, Floats
from xmstou.model import distributions

_TAIL_OCTAVES = 44
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_PROBES = np.array([0.1, 0.5, 0.9])
_FIT = np.linalg.inv(np.vander(_NODES, increasing=True))
_MOST_SEGMENTS = 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class Quantiles:
    """A map from a uniform number to a draw.

    Segment `i` starts at `starts[i]` and ends where the next one starts, or at 1. Across it the
    draw is a cubic in the position from 0 to 1, clipped to the values at the segment's ends.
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
        """The largest size that a draw can have."""
        return float(max(np.abs(self.cubics[:, 0]).max(), np.abs(self.ends).max()))

    def table(self) -> Floats:
        """Return a row for each piece, for compiled code: start, 1 / width, the cubic, end."""
        return np.column_stack(
            [self.starts, 1 / np.maximum(self.widths, 1e-300), self.cubics, self.ends]
        )

    def nodes(self, resolution: float = np.inf) -> tuple[Floats, Floats]:
        """Return draws and weights that integrate functions smooth on the scale `resolution`."""
        spans = self.ends - self.cubics[:, 0]
        pieces = np.clip(np.ceil(spans / resolution), 1, 256).astype(int)
        segment = np.repeat(np.arange(len(pieces)), pieces)
        piece = np.arange(len(segment)) - (np.cumsum(pieces) - pieces)[segment]
        points, weights = np.polynomial.legendre.leggauss(5)
        at = (piece[:, None] + (points + 1) / 2) / pieces[segment, None]
        draws = np.einsum("spk,sk->sp", at[..., None] ** np.arange(4), self.cubics[segment])
        return draws.ravel(), np.outer((self.widths / pieces)[segment], weights / 2).ravel()

    def characteristic_change(self, theta: Floats) -> Array:
        """Return `E[exp(i theta Z)] - 1`, which keeps its precision for small `theta`."""
        draws, weights = self.nodes(resolution=1 / max(np.abs(theta).max(), 1e-300))
        changes = [np.expm1(1j * t * draws) @ weights for t in np.ravel(theta)]
        return np.reshape(changes, np.shape(theta))

    @classmethod
    def of_atoms(cls, values: Floats, weights: Floats) -> Quantiles:
        """Tabulate a discrete law exactly."""
        starts = np.append(0.0, np.cumsum(weights[:-1]) / weights.sum())
        return cls(starts, np.outer(values, [1.0, 0, 0, 0]), values)

    @classmethod
    def of_function(cls, quantile: Callable[[Floats], Floats], tolerance: float) -> Quantiles:
        """Tabulate a non-decreasing function, halving segments until each is within `tolerance`.

        A segment's error is weighted by the root of its probability, as it is in a variance.
        """
        low, high = _finite_range(quantile)
        starts, stops = np.array([low]), np.array([high])
        done: list[Floats] = []
        while starts.size:
            widths = stops - starts
            at = starts[:, None] + widths[:, None] * np.concatenate([_NODES, _PROBES])
            values = quantile(at)
            cubics = (values[:, :4] - values[:, :1]) @ _FIT.T
            cubics[:, 0] = values[:, 0]
            guessed = cubics @ np.vander(_PROBES, 4, increasing=True).T
            error = np.abs(guessed - values[:, 4:]).max(axis=1) * np.sqrt(widths)
            split = (error > tolerance) & (widths > 2.0**-_TAIL_OCTAVES)
            split &= starts.size < _MOST_SEGMENTS
            done.append(np.column_stack([starts, values[:, 3], cubics])[~split])
            middles = (starts + stops)[split] / 2
            starts, stops = np.append(starts[split], middles), np.append(middles, stops[split])
        rows = np.concatenate(done)
        rows = rows[np.argsort(rows[:, 0])]
        if not np.isfinite(rows).all():
            raise ValueError("The distribution's ppf is not finite. Check its parameters.")
        return cls(np.append(0.0, rows[1:, 0]), rows[:, 2:], rows[:, 1])

    @classmethod
    def of_distribution(cls, law: distributions.Distribution) -> Quantiles:
        """Tabulate a frozen scipy distribution that has a variance."""
        if distributions.is_discrete(law):
            return cls.of_atoms(*distributions.atoms(law))
        quick = distributions.with_quantiles(law)

        def quantile(u: Floats) -> Floats:
            values, upper = np.empty_like(u), u > 0.5
            values[upper], values[~upper] = quick.isf(1 - u[upper]), quick.ppf(u[~upper])
            return values

        return cls.of_function(quantile, 1e-8 * distributions.mean_and_variance(law)[1] ** 0.5)

    @classmethod
    def of_mixture(cls, laws: Sequence[Quantiles], weights: Floats) -> Quantiles:
        """Chain laws, so that each is drawn from with the probability that its weight gives."""
        shares = weights / weights.sum()
        before = np.cumsum(shares) - shares
        starts = [b + s * law.starts for law, b, s in zip(laws, before, shares, strict=True)]
        return cls(
            np.maximum.accumulate(np.concatenate(starts)),
            np.concatenate([law.cubics for law in laws]),
            np.concatenate([law.ends for law in laws]),
        )


def _finite_range(quantile: Callable[[Floats], Floats]) -> tuple[float, float]:
    """Go as far into both tails as the function can: some of scipy's give up early."""
    for octaves in range(_TAIL_OCTAVES, 19, -6):
        ends = np.array([2.0**-octaves, 1 - 2.0**-octaves])
        try:
            if np.isfinite(quantile(ends)).all():
                break
        except (ValueError, RuntimeError):
            continue
    return float(ends[0]), float(ends[1])
