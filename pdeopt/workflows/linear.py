"""The choice of a linear solver."""

from collections.abc import Sequence

from pdeopt.discretization.discrete import DiscreteProblem
from pdeopt.discretization.spaces import global_size
from pdeopt.discretization.transfer import Transfers
from pdeopt.errors import ProblemError
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.elimination import Elimination
from pdeopt.linalg.iterative import Iterative
from pdeopt.linalg.multigrid import Multigrid
from pdeopt.linalg.solver import Fallback, LinearSolver
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.model import ADJOINT, STATE, is_state_bound
from pdeopt.workflows.options import Options

# By dimension, the number of the state's dofs up to which factoring is about as fast.
_DIRECT_LIMIT = {1: float("inf"), 2: 12_000, 3: 3_000}
# By dimension, when the quick preconditioner gives way to the thorough one, which factors patches.
_QUICK_ITERATIONS = {1: 30, 2: 30, 3: 100}
# It does so sooner for a bound on a norm, whose active set the patches treat at a small cost.
_QUICK_WITH_NORM_BOUND = 12
_THOROUGH_ITERATIONS, _BARE_ITERATIONS = 200, 20_000


def choose_linear_solver(
    options: Options, discrete: DiscreteProblem, transfers: Transfers
) -> LinearSolver:
    """The solver that the options ask for, followed by those that may take over if it fails."""
    choice, prefix = options.linear_solver, options.petsc_options_prefix
    problem, unknowns = discrete.problem, discrete.unknowns
    space = problem.state.function_space
    is_mixed = space.ufl_element().is_mixed
    is_small = global_size(space) <= _DIRECT_LIMIT[space.mesh.topology.dim]
    direct = Direct(
        symmetric=problem.objective is not None, prefix=prefix, configurable=choice == "direct"
    )
    if choice == "direct" or (choice == "auto" and (is_small or is_mixed)):
        return direct
    if is_mixed:
        raise ProblemError(
            "Multigrid does not treat a state in a mixed space. Use the direct solver."
        )

    fields = [(ADJOINT, STATE), (STATE, ADJOINT)] if unknowns.controls else [(STATE, STATE)]
    prolongations = transfers.hierarchy(unknowns.domain, space)
    multigrid = Multigrid(fields, prolongations, space.dofmap.index_map_bs, prefix)
    dense = [name for name, control in unknowns.controls.items() if control.ufl_element().is_real]
    border = [c.name for c in discrete.constraints.enforced if c.enforcement is Enforcement.BORDER]
    has_norm = any(
        c.admissible.width > 1 and is_state_bound(c) for c in discrete.constraints.enforced
    )
    patience = _QUICK_WITH_NORM_BOUND if has_norm else _QUICK_ITERATIONS[space.mesh.topology.dim]
    solvers = _around(multigrid, dense, border, patience, prefix)
    return Fallback([*solvers, direct] if choice == "auto" else solvers)


def choose_algebraic_solver(options: Options, *, is_matrix_free: bool) -> LinearSolver:
    """Without a mesh, nothing says that multigrid will work, so it has to be asked for."""
    choice, prefix = options.linear_solver, options.petsc_options_prefix
    if is_matrix_free and choice != "auto":
        raise ProblemError(f"linear_solver={choice!r} needs the Jacobian's entries.")
    if is_matrix_free:
        return Iterative("gmres", lambda _: lambda rhs: rhs, _BARE_ITERATIONS, prefix)
    if choice == "multigrid":
        return Fallback(
            _around(
                Multigrid([(STATE, STATE)], (), 1, prefix), (), (), _QUICK_ITERATIONS[2], prefix
            )
        )
    return Direct(symmetric=False, prefix=prefix, configurable=True)


def _around(
    multigrid: Multigrid, dense: Sequence[str], border: Sequence[str], patience: int, prefix: str
) -> list[LinearSolver]:
    return [
        Iterative(
            "multigrid", Elimination(multigrid, dense, border, thorough=thorough), limit, prefix
        )
        for thorough, limit in ((False, patience), (True, _THOROUGH_ITERATIONS))
    ]
