"""Fits a model to a grid or to stations. `procedure.run` lists the steps.

`options` holds what was asked for, and `auto` says what is left to choose. `standardise` turns the
data into anomalies, and `moments` measures those once. One of the `estimators` then matches a model
to the moments, and may search for its features. `skill` finds the errors of its
predictions. `basis` makes the model one which can be simulated, `inference` finds its uncertainty
and its faults, and `result` holds and shows it all. `joint` ties several variables' fits together.

Until `basis` has made an `MSTOU` of it, a *model* is a tuple of `Components`: a `GammaCone` for
each cone, and any noise. The first cone is the *leader*. Its parameters' names have no number.
"""

from xmstou.fitting.result.fitted import Fit, process_of
from xmstou.fitting.result.joint_fit import JointFit, open_fit, processes_of

__all__ = ["Fit", "JointFit", "open_fit", "process_of", "processes_of"]
