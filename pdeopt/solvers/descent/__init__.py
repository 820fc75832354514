"""A descent method, and second-order conditions, for problems that are not convex."""
