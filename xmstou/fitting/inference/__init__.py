"""How sure a fit is: the bootstrap, confidence intervals, and warnings."""
