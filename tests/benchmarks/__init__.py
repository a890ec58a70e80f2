"""Measurements, run as `python -m tests.benchmarks.<name>`. None of them is a test."""
