"""A multigrid cycle for fields that share their nodes, such as state and adjoint."""
