"""Reads labels and values by the CF conventions, and by the habits of files that ignore them."""
