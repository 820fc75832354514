"""The time and the reliability of solves of nonlinear and inverse problems."""
