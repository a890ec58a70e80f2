"""Compiled code that every engine shares. Importing it imports numba, so that is put off."""
