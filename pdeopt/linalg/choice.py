"""Which linear solver runs when."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

from mpi4py import MPI

from pdeopt.capacity import shortage
from pdeopt.errors import ProblemError
from pdeopt.linalg.direct import Direct
from pdeopt.linalg.elimination import Elimination
from pdeopt.linalg.iterative import Iterative
from pdeopt.linalg.multigrid.coarsening import Hierarchy
from pdeopt.linalg.multigrid.cycle import Multigrid
from pdeopt.linalg.saddle_point.preconditioner import MixedSpace, saddle_point_preconditioner
from pdeopt.linalg.solver import Escalation, LinearSolver

# By dimension, the state's dofs up to which factoring is faster than the cycle at its best.
_SMALL = {1: float("inf"), 2: 2_500, 3: 1_500}
_SMALL_MIXED = {1: float("inf"), 2: 5_000, 3: 4_000}
# And those up to which it is faster than factoring patches on every level.
_MODERATE = {1: float("inf"), 2: 1_200_000, 3: 10_000}
# What a solve with factorizations takes in 2D for each dof of the state, with some to spare.
_FACTORIZATION_BYTES = 16_000
# The iterations of the cycle that cost as much as factoring patches that cover the whole domain.
_PATCH_FACTORIZATION = {1: 20, 2: 20, 3: 250}
# Patches, however small, add this many iterations' worth.
_PATCH_OVERHEAD = 10
# The iterations after which a solve has failed.
_CYCLE_ITERATIONS = {1: 40, 2: 60, 3: 120}
_PATCH_ITERATIONS, _UNPRECONDITIONED_ITERATIONS = 200, 20_000
# In the reduced space: those that cost as much as factoring, and those that mean failure.
_REDUCED_ITERATIONS, _MOST_REDUCED_ITERATIONS = 150, 2_000


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What the choice depends on.

    Attributes:
        fields: The blocks (equation, unknown) that hold an elliptic operator.
        size: The dofs of the state.
        hierarchy: Makes the meshes' prolongations. None if the operator is not for multigrid.
        dense: The blocks of a few unknowns that couple to all others.
        border: The blocks of the multipliers of dense rows.
        mixed: Describes the state, if it is a vector field with a pressure.
        reduced: If no multigrid treats the whole system, makes a solver in the reduced space with
            this limit on its iterations.
    """

    comm: MPI.Comm
    fields: Sequence[tuple[str, str]]
    size: int
    dimension: int
    hierarchy: Callable[[], Hierarchy] | None
    dense: Sequence[str] = ()
    border: Sequence[str] = ()
    mixed: Callable[[], MixedSpace] | None = None
    reduced: Callable[[int], LinearSolver] | None = None


def choose_linear_solver(choice: str, prefix: str, structure: Structure) -> LinearSolver:
    """The solver of the option `linear_solver`, and those that may take over. Collective."""
    fields, size, dimension = structure.fields, structure.size, structure.dimension
    direct = Direct(fields, prefix=prefix, configurable=choice == "direct", dimension=dimension)
    if choice == "direct" or (choice == "auto" and size <= _SMALL[dimension]):
        return direct
    if structure.mixed is not None:
        return _for_mixed_space(choice, prefix, structure, direct)
    if structure.reduced is not None and choice == "multigrid":
        return structure.reduced(_MOST_REDUCED_ITERATIONS)
    if structure.reduced is not None:
        is_moderate = size <= _MODERATE[dimension] and _factors_fit(structure)
        limit = _REDUCED_ITERATIONS if is_moderate else _MOST_REDUCED_ITERATIONS
        return Escalation([structure.reduced(limit), direct], lambda: inf)
    if structure.hierarchy is None:
        if choice == "multigrid":
            raise ProblemError(
                "Multigrid treats a mixed space only if it has a vector field and a pressure. "
                "Give each field a state of its own, or use the direct solver."
            )
        return direct

    multigrid = Multigrid(fields, structure.hierarchy(), prefix)
    elimination = Elimination(multigrid, structure.dense, structure.border)
    if choice == "auto" and size <= _MODERATE[dimension] and _factors_fit(structure):
        cycle = Iterative("multigrid", elimination, _CYCLE_ITERATIONS[dimension], prefix)
        return Escalation([cycle, direct], partial(_cost_of_factoring, size))
    return _with_patches(elimination, dimension, prefix, [direct] if choice == "auto" else [])


def choose_block_solver(
    choice: str, prefix: str, structure: Structure, *, is_reused: bool
) -> LinearSolver:
    """The solver for one elliptic operator. Collective.

    Args:
        is_reused: Whether each matrix serves so many solves that factoring it pays in 2D.
    """
    dimension = structure.dimension
    direct = Direct(
        structure.fields,
        prefix=prefix,
        configurable=False,
        dimension=dimension,
        is_reused=is_reused and structure.hierarchy is not None,
    )
    limit = (_MODERATE if is_reused and dimension < 3 else _SMALL)[dimension]
    is_factored = choice == "auto" and structure.size <= limit and _factors_fit(structure)
    if structure.mixed is not None and choice != "direct" and not is_factored:
        return _for_mixed_space(choice, prefix, structure, direct)
    if structure.hierarchy is None or choice == "direct" or is_factored:
        return direct
    elimination = Elimination(Multigrid(structure.fields, structure.hierarchy(), prefix), (), ())
    cycle = Iterative("multigrid", elimination, _PATCH_ITERATIONS, prefix)
    return Escalation([cycle, direct], lambda: inf) if choice == "auto" else cycle


def choose_algebraic_solver(
    choice: str, prefix: str, block: str, *, is_matrix_free: bool
) -> LinearSolver:
    """Without a mesh, nothing says that multigrid will work, so it has to be asked for."""
    if is_matrix_free and choice != "auto":
        raise ProblemError(f"linear_solver={choice!r} needs the Jacobian's entries.")
    if is_matrix_free:
        return Iterative("gmres", lambda _: lambda rhs: rhs, _UNPRECONDITIONED_ITERATIONS, prefix)
    if choice == "multigrid":
        elimination = Elimination(Multigrid([(block, block)], Hierarchy(), prefix), (), ())
        return _with_patches(elimination, 3, prefix, [])
    return Direct(prefix=prefix, configurable=True)


def _for_mixed_space(
    choice: str, prefix: str, structure: Structure, direct: Direct
) -> LinearSolver:
    assert structure.mixed is not None
    if choice == "auto" and structure.size <= _SMALL_MIXED[structure.dimension]:
        return direct
    blocks = (structure.fields, structure.dense, structure.border)
    preconditioner = saddle_point_preconditioner(structure.mixed(), *blocks, prefix)
    block = Iterative("multigrid", preconditioner, _PATCH_ITERATIONS, prefix)
    return Escalation([block, direct], lambda: inf) if choice == "auto" else block


def _factors_fit(structure: Structure) -> bool:
    size = structure.size
    return not shortage(structure.comm, entries=size, rows=size, memory=_FACTORIZATION_BYTES * size)


def _cost_of_factoring(size: int) -> float:
    """In iterations of the cycle: a fit to timings in 2D, where theory gives √size in the limit."""
    return float(max(8.0, 0.5 * size**0.4))


def _with_patches(
    elimination: Elimination, dimension: int, prefix: str, last: list[LinearSolver]
) -> LinearSolver:
    """GMRES with the plain cycle, and with the one that factors patches once that is cheaper."""
    cycle = Iterative("multigrid", elimination, _CYCLE_ITERATIONS[dimension], prefix)
    patches = Iterative("multigrid", partial(elimination, patches=True), _PATCH_ITERATIONS, prefix)
    return Escalation(
        [cycle, patches, *last],
        lambda: _PATCH_OVERHEAD + _PATCH_FACTORIZATION[dimension] * elimination.patch_share,
    )
