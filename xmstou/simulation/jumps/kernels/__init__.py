"""The compiled loops that turn a seed into a field of jumps, in the order in which they run.

1. `draw` visits the cells of space-time that can reach a target, and draws their jumps.
2. `ageing` turns each jump into a ball for each frame in which it is alive.
3. `plane` or `globe` marks where each ball's runs of points start and stop.
4. `finish` takes the running sums of those marks.

None of them uses fast math, because a value must come out the same whichever tile computes it.
They import numba, so the functions that need them import them when they are called.
"""
