"""The generalised method of moments: parameters, weights and their minimisation."""
