"""The choice of a linear solver."""

from collections.abc import Iterable

from dolfinx import fem

from pdeopt.discretization.spaces import global_size
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.iterative import Iterative
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.solver import Fallback, LinearSolver
from pdeopt.linalg.sparse import Sparse
from pdeopt.solvers.model import ADJOINT, STATE
from pdeopt.workflows.options import Options

# By dimension, the number of the state's dofs up to which factoring is about as fast.
_DIRECT_LIMIT = {1: float("inf"), 2: 12_000, 3: 3_000}


def choose_linear_solver(
    options: Options, space: fem.FunctionSpace, prolongations: Iterable[Sparse]
) -> LinearSolver:
    """The solver that the options ask for, followed by those that may take over if it fails."""
    choice, prefix = options.linear_solver, options.petsc_options_prefix
    direct = Direct(symmetric=True, prefix=prefix, configurable=choice == "direct")
    is_small = global_size(space) <= _DIRECT_LIMIT[space.mesh.topology.dim]
    if choice == "direct" or (choice == "auto" and (is_small or space.ufl_element().is_mixed)):
        return direct
    multigrid = Multigrid([(ADJOINT, STATE), (STATE, ADJOINT)], prolongations, prefix)
    solvers: list[LinearSolver] = [Iterative(multigrid, prefix, thorough=t) for t in (False, True)]
    return Fallback([*solvers, direct] if choice == "auto" else solvers)
