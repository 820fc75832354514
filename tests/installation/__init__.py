"""The environment, and other builds of DOLFINx and PETSc."""
