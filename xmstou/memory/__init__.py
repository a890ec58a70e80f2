"""How long a record remembers: spectra, Hurst exponents, verdicts and tests of trends.

Series lie on (group, place, time). Each group gets one answer, so a map has one place in each
group, and a pooled estimate has one group.
"""
