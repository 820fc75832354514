"""Runs that are too long for the tests. Start each with `python -m benchmarks.NAME`."""

import pdeopt  # noqa: F401 (It loads MPI, which must come before DOLFINx.)
