"""Simple kriging from local neighbourhoods. Plain arrays go in, and plain arrays come out.

`Kriging` predicts a block of targets, with a `Search` that all blocks share. It takes four steps,
each in a module of its own:

1. `finder` finds each target's neighbourhood: its nearest data in space and time.
2. `neighbourhoods` tells which of them have the same pattern, and so the same weights.
3. `lag_table` asks `covariances` once for each distinct lag that those patterns hold.
4. `solver` solves one system for each pattern.

With several variables, `coupling` finds the neighbours in each, and weighs their covariances.
The `ErrorModel` then turns each kriging variance into the error that a prediction states.
`vecchia_factor` uses the same four steps for the joint distribution of the data, and `solve_dense`
solves systems whose matrices the caller has already.
"""

from xmstou.kriging.coupling import Coupling
from xmstou.kriging.dense import solve_dense
from xmstou.kriging.error_model import ErrorModel
from xmstou.kriging.finder import Exclusion
from xmstou.kriging.kriging import Kriging
from xmstou.kriging.reach import Reach
from xmstou.kriging.search import Search
from xmstou.kriging.tuning import tuned
from xmstou.kriging.vecchia import vecchia_factor

__all__ = [
    "Coupling",
    "ErrorModel",
    "Exclusion",
    "Kriging",
    "Reach",
    "Search",
    "solve_dense",
    "tuned",
    "vecchia_factor",
]
