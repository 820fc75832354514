"""What may be said of an iterate, by measuring it: optimal, infeasible or unbounded.

No estimate from `scales` has a say here.
"""
