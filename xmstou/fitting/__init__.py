"""Fits the model to grids and stations by the generalised method of moments."""

from xmstou.fitting.fit import fit
from xmstou.fitting.result.fitted import Fit, open_fit, view_of

__all__ = ["Fit", "fit", "open_fit", "view_of"]
