"""Large-scale patterns at given times and places, and the weight that they leave to the rest."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmstou._types import Array, Floats, Ints
from xmstou.coordinates import LEVEL, SLOTS, slots


class Loadings(NamedTuple):
    """The loadings `P` and the weight `w` in `Z = P · a + w R`.

    `a` holds the patterns' amplitudes, and `R` is the stationary rest. Between two seasons the
    vector `(P, w)` is interpolated linearly and given the length 1, so that `Z` keeps its variance.

    The weights with which a variable's rest mixes several factors are such a unit vector too.

    Attributes
    ----------
    table : ndarray
        `P` and then `w`, on (z, y, x, season, pattern + 1). One season may serve the whole year.
    steps : ndarray
        Each time, in the steps of the amplitudes.
    seasons : ndarray
        Each time's position among the seasons.
    """

    table: Floats
    steps: Floats
    seasons: Floats

    @classmethod
    def stacked(cls, by_variable: Sequence["Loadings"], shape: tuple[int, ...]) -> "Loadings":
        """Join the loadings of several variables along z. Each has places of this shape."""
        tables = [
            np.broadcast_to(each.table, shape + each.table.shape[-2:]) for each in by_variable
        ]
        return by_variable[0]._replace(table=np.concatenate(tables))

    def part(self, where: tuple[Any, ...]) -> "Loadings":
        """Return the loadings at some of their times and places."""
        frames, *space = where[-len(SLOTS) :]
        sizes = self.table.shape[: len(space)]
        space = [each if size > 1 else slice(None) for each, size in zip(space, sizes, strict=True)]
        table = slots.selected(self.table, (*space, slice(None), slice(None)))
        return Loadings(table, self.steps[frames], self.seasons[frames])

    def whole(self, rest: Array, amplitudes: Floats) -> Floats:
        """Return `Z` on the four slots, for amplitudes on (time, pattern)."""
        return np.asarray(self._sums(amplitudes, slice(-1)) + self.weights() * rest)

    def rest(self, field: Array, amplitudes: Floats) -> Floats:
        """Undo `whole`."""
        return np.asarray((field - self._sums(amplitudes, slice(-1))) / self.weights())

    def added_to_rest(self, rest: Array, amplitudes: Floats) -> Floats:
        """Return `R + P · a / w`."""
        return np.asarray(rest + self._sums(amplitudes, slice(-1)) / self.weights())

    def weights(self) -> Floats:
        """Return `w`, broadcastable to the four slots."""
        if self.table.shape[-2] == 1:
            return self.table[None, ..., 0, -1]
        return self._sums(np.ones((len(self.steps), 1)), slice(-1, None))

    def nearest(self, seasons: Floats) -> Ints:
        """Return the table's season that is nearest to each position among the seasons."""
        return np.asarray(np.rint(seasons).astype(np.int64) % self.table.shape[-2])

    def relative(self, places: Ints, seasons: Floats) -> Floats:
        """Return `P / w` on (point, pattern), for each point's place and nearest season."""
        table = self.by_place
        # One row may serve all places, as that of a single series does.
        vectors = table[places % len(table), self.nearest(seasons)]
        return np.asarray(np.nan_to_num(vectors[:, :-1] / vectors[:, -1:], copy=False))

    def mixed(self, fields: Sequence[Array]) -> Floats:
        """Return the sum of fields on (..., four slots), each times its entry of the vector."""
        ones = np.ones((len(self.steps), 1))
        terms = (self._sums(ones, slice(j, j + 1)) * field for j, field in enumerate(fields))
        return np.asarray(sum(terms))

    def at(self, frames: Ints, places: Ints) -> Floats:
        """Return the vectors at frames and places that broadcast. Places count along (z, y, x)."""
        table = self.by_place
        count = table.shape[1]
        places = places % len(table)  # one row may serve all places
        if count == 1:
            shape = np.broadcast_shapes(frames.shape, places.shape)
            return np.broadcast_to(table[places, 0], (*shape, table.shape[-1]))
        earlier, shares = np.divmod(self.seasons[frames], 1)
        before = table[places, earlier.astype(int) % count]
        after = table[places, (earlier.astype(int) + 1) % count]
        vectors = before + shares[..., None] * (after - before)
        return np.asarray(vectors / np.sqrt(np.vecdot(vectors, vectors))[..., None])

    @property
    def by_place(self) -> Floats:
        """The table on (place, season, pattern + 1)."""
        return self.table.reshape(-1, *self.table.shape[-2:])

    def _on_slots(self, values: Floats) -> Floats:
        return values.reshape(len(values), *self.table.shape[: len(SLOTS[LEVEL:])])

    def _sums(self, factors: Floats, entries: slice) -> Floats:
        """Multiply some entries of `(P, w)` by factors on (time, entry), and add them up."""
        if self.table.shape[-2] == 1:
            return self._on_slots(factors @ self.by_place[:, 0, entries].T)
        sums = np.empty((len(factors), len(self.by_place)))
        for frames, share, before, after in self._between_seasons():
            total = ((1 - share) * factors[frames]) @ before[:, entries].T
            total += (share * factors[frames]) @ after[:, entries].T
            shortfall = share * (1 - share) * np.square(after - before).sum(axis=1)
            sums[frames] = total / np.sqrt(1 - shortfall)
        return self._on_slots(sums)

    def _between_seasons(self) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Yield the frames between two seasons, the later one's share in each, and both tables."""
        count = self.table.shape[-2]
        earlier, shares = np.divmod(self.seasons, 1)
        earlier = earlier.astype(int) % count
        for season in np.unique(earlier).tolist():
            frames = np.flatnonzero(earlier == season)
            before = self.by_place[:, season]
            yield frames, shares[frames, None], before, self.by_place[:, (season + 1) % count]
