"""The primal-dual interior-point method for convex quadratic problems."""
