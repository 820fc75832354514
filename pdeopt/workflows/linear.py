"""The choice of a linear solver."""

from pdeopt.discretization.spaces import global_size
from pdeopt.discretization.transfer import Transfers
from pdeopt.discretization.unknowns import Unknowns
from pdeopt.errors import ProblemError
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.iterative import Iterative
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.solver import Fallback, LinearSolver
from pdeopt.solvers.model import ADJOINT, STATE
from pdeopt.workflows.options import Options

# By dimension, the number of the state's dofs up to which factoring is about as fast.
_DIRECT_LIMIT = {1: float("inf"), 2: 12_000, 3: 3_000}


def choose_linear_solver(
    options: Options, unknowns: Unknowns, transfers: Transfers
) -> LinearSolver:
    """The solver that the options ask for, followed by those that may take over if it fails."""
    choice, prefix = options.linear_solver, options.petsc_options_prefix
    space = unknowns.functions[STATE].function_space
    is_mixed = space.ufl_element().is_mixed
    is_small = global_size(space) <= _DIRECT_LIMIT[space.mesh.topology.dim]
    direct = Direct(symmetric=True, prefix=prefix, configurable=choice == "direct")
    if choice == "direct" or (choice == "auto" and (is_small or is_mixed)):
        return direct
    if is_mixed:
        raise ProblemError(
            "Multigrid does not treat a state in a mixed space. Use the direct solver."
        )

    prolongations = transfers.hierarchy(unknowns.domain, space)
    fields = [(ADJOINT, STATE), (STATE, ADJOINT)]
    multigrid = Multigrid(fields, prolongations, space.dofmap.index_map_bs, prefix)
    dense = [name for name, control in unknowns.controls.items() if control.ufl_element().is_real]
    solvers: list[LinearSolver] = [
        Iterative(multigrid, dense, prefix, thorough=thorough) for thorough in (False, True)
    ]
    return Fallback([*solvers, direct] if choice == "auto" else solvers)
