"""Fits a model to a grid or to stations. `procedure.run` lists the steps.

`standardise` turns the data into anomalies, and `moments` measures those once. One of the
`estimators` then matches a model to the moments. `basis` makes that model one which can be
simulated, `inference` finds its uncertainty and its faults, and `result` holds and shows it all.
"""

from xmstou.fitting.result.fitted import Fit, open_fit, process_of

__all__ = ["Fit", "open_fit", "process_of"]
