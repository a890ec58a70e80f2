"""Evaluates the stationary random field that a model and a seed determine.

A seed fixes the field on all of space-time, so any window or chunk of it can be computed alone. A
call goes through these modules:

1. `layers` asks each component of the model what to draw: ambit fields, and terms of `noise`.
2. `budget` refuses a request whose work is out of hand.
3. `tiles` cuts the result into Dask's chunks, and each chunk into pieces that suit the cache.
4. `realisation` fills a piece. It adds up the ambit fields, smooths them by any footprint, and then
   adds the noise.

An ambit field has two engines. `jumps` adds up the jumps of any Lévy basis, and `waves` makes a
Gaussian field from its spectrum. The engines call the ambit field that they simulate a *source*.

A *replicate* is one of several independent fields, such as a member of an ensemble. Its *key* is
the 64-bit number from which all of its random numbers are hashed.
"""

from xmstou.simulation.simulate import Field, SimulationOptions, pattern_keys, simulate

__all__ = ["Field", "SimulationOptions", "pattern_keys", "simulate"]
