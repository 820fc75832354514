"""What tests and benchmarks share: problems, independent solvers, and the launching of jobs."""

import pdeopt  # noqa: F401 (It loads MPI, which must come before DOLFINx.)
