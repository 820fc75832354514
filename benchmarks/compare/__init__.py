"""pdeopt beside other solvers. Start it with `python -m benchmarks.compare`."""
