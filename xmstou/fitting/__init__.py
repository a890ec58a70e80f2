"""Fits the model to grids and stations by the generalised method of moments."""

from xmstou.fitting.result.fitted import Fit, open_fit, process_of

__all__ = ["Fit", "open_fit", "process_of"]
