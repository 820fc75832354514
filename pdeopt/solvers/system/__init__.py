"""The optimality system as a complementarity problem, and what all methods do with it."""
