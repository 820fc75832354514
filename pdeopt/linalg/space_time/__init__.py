"""Matrices for unknowns that hold one time step after the other."""
