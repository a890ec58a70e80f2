"""Coordinates in a model's units, as simulation takes them.

`placement.domain_of` matches an array's axes with a model's, and returns a `Domain`. A domain has a
`Strip` for each axis: its coordinates, extended by the margins that a footprint needs.
"""
