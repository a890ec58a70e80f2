"""Large-scale patterns beside the stationary field. Plain arrays go in, and plain arrays come out.

With patterns, the field under the transform is::

    Z(t, s) = P(s, season) · a(t) + w(s, season) R(t, s)

`R` is the stationary *rest*, and `w` its weight. The *amplitudes* `a` are the same at all places.
Several variables share the amplitudes, and their rests are mixtures of the same stationary factors.

| module | job |
| --- | --- |
| `eofs` | finds `P` and `w` from covariances |
| `dynamics` | the amplitudes' process: its covariance, and its random draws |
| `seasonal` | that process, if it changes through the year |
| `autoregression` | fits that process |
| `censored` | ties the draw of a variable's censored values to the other variables |
| `factors` | finds the `Mixing` of several variables' rests |
| `fitted` | `Patterns` and `Mixing`, which a fit keeps, and which give `Loadings` anywhere |
| `frames`, `amplitudes` | what each frame of data says of `a`, and the estimate from all of them |
"""

from xmstou.patterns.amplitudes import Amplitudes
from xmstou.patterns.fitted import Mixing, Patterns

__all__ = ["Amplitudes", "Mixing", "Patterns"]
