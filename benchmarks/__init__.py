"""Runs that are too long for the tests. Start each with `python -m benchmarks.NAME`."""
