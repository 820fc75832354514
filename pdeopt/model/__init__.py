"""The mathematics as the user states it: a problem, its boundary conditions and constraints."""
