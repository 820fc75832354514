"""Nonlinear and inverse problems, each stated once for pdeopt and for independent solvers."""
