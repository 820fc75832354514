"""Convex sets, in which constraints keep their values, and their form as cones."""
