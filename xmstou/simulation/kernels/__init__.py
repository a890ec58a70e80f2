"""Compiled code that every engine shares.

Its modules import numba, so the functions that need them import them when they are called.
"""
