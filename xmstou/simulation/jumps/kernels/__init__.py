"""Compiled loops over plain arrays. Importing them imports numba, so that is left until needed.

None of them uses fast math: a value must come out the same whichever tile computes it.
"""
