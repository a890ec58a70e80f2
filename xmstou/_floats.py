"""Limits of floating-point arithmetic that several packages guard against."""

# Takes the place of zero as a divisor or under a logarithm, so that the result stays finite.
TINY = 1e-300
