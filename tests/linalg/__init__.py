"""The linear solvers."""
