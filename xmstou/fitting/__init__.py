"""Fits the model to gridded data by the generalised method of moments."""

from xmstou.fitting.fit import fit
from xmstou.fitting.result.fitted import Fit, open_fit

__all__ = ["Fit", "fit", "open_fit"]
