"""What pdeopt asks of DOLFINx and PETSc.

The Makefile runs this file in other interpreters too, so it imports nothing of pdeopt's.
"""

REMEDY = (
    "conda-forge has a suitable build: in the source folder, run "
    "conda env create -f environment.yml, or make demo. A cluster's own DOLFINx serves too. "
    'On Linux x86-64, pip install ".[fenicsx]" brings a third party\'s build.'
)


def unmet_requirement() -> str:
    """What the installed libraries lack, in words. It is empty if they serve."""
    from mpi4py import MPI  # isort: skip  # noqa: F401 (Some builds need it loaded first.)
    from petsc4py import PETSc  # isort: skip
    import dolfinx

    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
        return f"pdeopt needs DOLFINx 0.11 or later, but found {dolfinx.__version__}."
    if PETSc.ScalarType(0).dtype != "float64":
        return "pdeopt needs a PETSc that is built for real numbers in double precision."
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return (
            "pdeopt needs a PETSc that is built with MUMPS. "
            "Configure yours with --download-mumps --download-scalapack."
        )
    return ""
