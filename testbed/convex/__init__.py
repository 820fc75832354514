"""Convex problems with varied operators, controls and constraints."""
