"""Tests of the benchmarks' own solvers. They run with the suite."""
