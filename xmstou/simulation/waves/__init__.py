"""The engine that simulates a Gaussian field as a sum of waves drawn from its spectrum."""
