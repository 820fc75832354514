"""Solving a problem, on one mesh or on a sequence of them."""
