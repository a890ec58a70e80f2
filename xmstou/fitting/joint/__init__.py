"""Ties the fits of several variables together. `procedure.run` lists the steps.

Each variable `v` keeps the transform that it has alone. Underneath that::

    Z[v] = P[v] · a(t) + w[v] Σ m[v, j] U[j]

The amplitudes `a` and the stationary factors `U` belong to all variables. `shared_patterns` finds
`P`, `w` and `a`, and `shared_factors` finds `m` and `U`. `layout` knows where the variables meet.
"""

from xmstou.fitting.joint.procedure import run

__all__ = ["run"]
