"""The memory of time series: spectra, Hurst exponents, verdicts on memory, and tests of trends.

The work has four steps.

1. `preparation` picks the usable series, and `detrending` removes their mean, trend and cycles.
2. `spectrum` averages the periodogram of the residuals in bands of frequency.
3. `posterior` fits each of the `candidates` to those bands, and gives each a probability.
4. `evidence` reads the Hurst exponent off the probabilities, and `trends` the error of a slope.
   `ranks` applies that test to ranks, beside Sen's slope.

Series lie on (group, place, time), and each group gets one answer. For a map of answers, each group
has a single place. For a pooled answer, one group has all the places.
"""
