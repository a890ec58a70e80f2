"""Chooses a Lévy basis that gives the data's skewness and kurtosis."""
