"""Turns a user's seed into keys, the 64-bit numbers from which all random numbers are hashed."""

import enum
from typing import TypeAlias

import numpy as np

from xmstou import _checks

Seed: TypeAlias = "int | str | np.random.Generator | np.random.SeedSequence | None"


class Purpose(enum.IntEnum):
    """What a key is used for. The values are hashed, so changing one changes seeded fields."""

    AMBIT_FIELD = 0
    WHITE_NOISE = 1
    ORNSTEIN_UHLENBECK = 2
    VALUES = 3
    PATTERNS = 4
    FACTOR = 5
    AMOUNTS = 6


def as_int(seed: Seed) -> int:
    """Return the seed as an int. A Generator is asked for one, and so advances."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, str) and seed.isdecimal():  # as `as_attribute` writes it
        return int(seed)
    return _checks.integer("seed", seed, 0)


def as_attribute(seed: int) -> int | str:
    """Return the seed in a form that every NetCDF format holds. NetCDF-3 has 32-bit integers."""
    return seed if seed < 2**31 else str(seed)


def key(seed: int, replicate: tuple[int, ...] = ()) -> np.uint64:
    """Return the key of one replicate. The first has the key of a call without replicates."""
    while replicate and replicate[-1] == 0:
        replicate = replicate[:-1]
    return _spawned(seed, replicate)


def branch(replicate_key: np.uint64, purpose: Purpose, number: int) -> np.uint64:
    """Return the key of one of several independent fields that serve the same purpose.

    The first has the replicate's own key, so that adding a term to a model leaves the others alone.
    Each kernel mixes labels of its own into a key, which keeps the purposes apart.
    """
    if number == 0:
        return replicate_key
    return _spawned(int(replicate_key), (int(purpose), number))


def _spawned(entropy: int, path: tuple[int, ...]) -> np.uint64:
    words = np.random.SeedSequence(entropy, spawn_key=path).generate_state(1, np.uint64)
    return np.uint64(words[0])
