"""Matrices and solvers for unknowns that hold a trajectory, one time step after the other."""
