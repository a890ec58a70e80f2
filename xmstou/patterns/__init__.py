"""Large-scale patterns beside the stationary field. Plain arrays go in, and plain arrays come out.

With patterns, the field under the transform is::

    Z(t, s) = P(s, season) · a(t) + w(s, season) R(t, s)

`R` is the stationary *rest*, and `w` its weight. The *amplitudes* `a` are the same at all places.

| module | job |
| --- | --- |
| `eofs` | finds `P` and `w` from covariances |
| `dynamics` | the amplitudes' process: its covariance, and its random draws |
| `seasonal` | that process, if it changes through the year |
| `autoregression` | fits that process |
| `fitted` | `Patterns`, which a fit keeps, and which gives `Loadings` at any times and places |
| `frames`, `amplitudes` | what each frame of data says of `a`, and the estimate from all of them |
"""

from xmstou.patterns.amplitudes import Amplitudes
from xmstou.patterns.fitted import Patterns

__all__ = ["Amplitudes", "Patterns"]
