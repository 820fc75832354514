"""PETSc's algebraic multigrids, for the forward solves and the peers."""

from petsc4py import PETSc

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
# hypre's defaults suit 2D. In 3D they fill the coarse grids, and these keep them sparse.
_SPARSE_COARSENING = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_agg_nl": 1,
}


def multigrids(dim):
    """The options of each one that this PETSc has, by name."""
    hypre = {"pc_type": "hypre", **(_SPARSE_COARSENING if dim == 3 else {})}
    return {"GAMG": {"pc_type": "gamg"}, **({"hypre": hypre} if HAS_HYPRE else {})}


def configure(solver, name, options):
    """Give a KSP or a PC these options. They stay under its own prefix, as some are read late."""
    solver.setOptionsPrefix(f"{name}_")
    for key, value in options.items():
        PETSc.Options(f"{name}_")[key] = value
    solver.setFromOptions()
