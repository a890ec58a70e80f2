"""From what users pass as a seed to the keys of the random stream."""

from typing import TypeAlias

import numpy as np

from xmstou import _checks

Seed: TypeAlias = "int | str | np.random.Generator | np.random.SeedSequence | None"


def as_int(seed: Seed) -> int:
    """Return the int that names the realisation. A Generator advances."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, str) and seed.isdecimal():  # as `as_attribute` writes it
        return int(seed)
    return _checks.integer("seed", seed, 0)


def as_attribute(seed: int) -> int | str:
    """Return the seed in a form that every NetCDF format holds. NetCDF-3 has 32-bit integers."""
    return seed if seed < 2**31 else str(seed)


def key(seed: int, replicate: tuple[int, ...] = ()) -> np.uint64:
    """Return the key of one replicate. The first replicate is the plain field."""
    while replicate and replicate[-1] == 0:
        replicate = replicate[:-1]
    words = np.random.SeedSequence(seed, spawn_key=replicate).generate_state(1, np.uint64)
    return np.uint64(words[0])
