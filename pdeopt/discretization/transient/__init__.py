"""Problems in time: each block of unknowns holds all steps, and the solvers stay the same."""
