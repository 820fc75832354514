"""Counts MPI's collective calls, those within PETSc and DOLFINx too."""
