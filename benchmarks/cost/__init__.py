"""The cost of convex problems, in forward solves of their own state equations."""
