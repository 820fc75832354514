"""Distributed block matrices, and solvers for their restriction to the inactive set."""
