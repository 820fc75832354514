"""The solvers' `Model` for a control problem and for an obstacle problem."""
