import pdeopt  # noqa: F401 (It loads MPI, which must come before DOLFINx.)
