"""The moments that a fit matches: measured on the data, and expected under a model."""
