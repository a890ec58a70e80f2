"""Coordinates in a model's units, as simulation takes them."""
