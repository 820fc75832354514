"""The choice of a linear solver."""

from functools import partial

from pdeopt.discretization.discrete import DiscreteProblem
from pdeopt.discretization.spaces import global_size
from pdeopt.discretization.transfer import Transfers
from pdeopt.errors import ProblemError
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.elimination import Elimination
from pdeopt.linalg.iterative import Iterative
from pdeopt.linalg.multigrid.coarsening import Hierarchy
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.solver import Escalation, LinearSolver
from pdeopt.solvers.constraint import Enforcement
from pdeopt.solvers.model import ADJOINT, STATE
from pdeopt.workflows.options import Options

# By dimension, the state's dofs up to which factoring is faster than the cycle at its best.
_SMALL = {1: float("inf"), 2: 2_500, 3: 1_500}
# And those up to which it is faster than factoring patches on every level, and fits in memory.
_MODERATE = {1: float("inf"), 2: 1_200_000, 3: 10_000}
# The iterations of the cycle that cost as much as the factorizations of one step.
_FACTORIZATION = {1: 20, 2: 20, 3: 250}
# Patches, however small, add this many iterations' worth.
_PATCH_OVERHEAD = 10
_CYCLE_ITERATIONS = {1: 40, 2: 40, 3: 120}
_PATCH_ITERATIONS, _BARE_ITERATIONS = 200, 20_000


def choose_linear_solver(
    options: Options, discrete: DiscreteProblem, transfers: Transfers
) -> LinearSolver:
    """The solver that the options ask for, followed by those that may take over from it."""
    choice, prefix = options.linear_solver, options.petsc_options_prefix
    unknowns, space = discrete.unknowns, discrete.problem.state.function_space
    size, dimension = global_size(space), space.mesh.topology.dim
    fields = [(ADJOINT, STATE), (STATE, ADJOINT)] if unknowns.controls else [(STATE, STATE)]
    direct = Direct(fields, prefix=prefix, configurable=choice == "direct", dimension=dimension)
    is_mixed = space.ufl_element().is_mixed
    if choice == "direct" or (choice == "auto" and (is_mixed or size <= _SMALL[dimension])):
        return direct
    if is_mixed:
        raise ProblemError(
            "Multigrid does not treat a state in a mixed space. Use the direct solver."
        )

    multigrid = Multigrid(fields, transfers.hierarchy(unknowns.domain, space), prefix)
    dense = [name for name, control in unknowns.controls.items() if control.ufl_element().is_real]
    border = [c.name for c in discrete.constraints.enforced if c.enforcement is Enforcement.BORDER]
    elimination = Elimination(multigrid, dense, border)
    if choice == "auto" and size <= _MODERATE[dimension]:
        cycle = Iterative("multigrid", elimination, _CYCLE_ITERATIONS[dimension], prefix)
        return Escalation([cycle, direct], lambda: max(8.0, 0.16 * size**0.4))
    return _with_patches(elimination, dimension, prefix, [direct] if choice == "auto" else [])


def choose_algebraic_solver(options: Options, *, is_matrix_free: bool) -> LinearSolver:
    """Without a mesh, nothing says that multigrid will work, so it has to be asked for."""
    choice, prefix = options.linear_solver, options.petsc_options_prefix
    if is_matrix_free and choice != "auto":
        raise ProblemError(f"linear_solver={choice!r} needs the Jacobian's entries.")
    if is_matrix_free:
        return Iterative("gmres", lambda _: lambda rhs: rhs, _BARE_ITERATIONS, prefix)
    if choice == "multigrid":
        elimination = Elimination(Multigrid([(STATE, STATE)], Hierarchy(), prefix), (), ())
        return _with_patches(elimination, 3, prefix, [])
    return Direct(prefix=prefix, configurable=True)


def _with_patches(
    elimination: Elimination, dimension: int, prefix: str, last: list[LinearSolver]
) -> LinearSolver:
    """GMRES with the plain cycle, and with the one that factors patches once that is cheaper."""
    cycle = Iterative("multigrid", elimination, _CYCLE_ITERATIONS[dimension], prefix)
    patches = Iterative("multigrid", partial(elimination, patches=True), _PATCH_ITERATIONS, prefix)
    return Escalation(
        [cycle, patches, *last],
        lambda: _PATCH_OVERHEAD + _FACTORIZATION[dimension] * elimination.patch_share,
    )
