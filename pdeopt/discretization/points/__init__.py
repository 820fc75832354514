"""Functions of the unknowns at single points, for measurements and nonlinear constraints."""
